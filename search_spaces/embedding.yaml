description: A light classifier on the cached output of a frozen encoder

features:
  kind: embedding
  encoder: facebook/wav2vec2-base  # Or a folder, an ONNX file, or package.module:Class.
  layer: {choice: [3, 6, 9, 12]}  # Middle layers often beat the last.
  sample_rate: 16000
  loudest: 160000  # Samples: ten seconds.
  pool: mean

model:
  one_of:
    - name: logistic
      C: {choice: [1e-4, 1e-3, 0.01, 0.1, 1, 10]}
    - name: svm
      C: {choice: [0.1, 1, 10]}

train:
  scale: standard
