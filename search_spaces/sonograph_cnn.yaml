description: CNN on four seconds of cough-only MFCCs (Haritaoglu III-E)

model:
  name: sonograph_cnn

features:
  kind: mfcc
  sample_rate: 16000
  coughs_only: true
  seconds: 4.08  # 256 frames.
  window: 512
  hop: 256
  size: 64
  deltas: false

augment:
  upsample: {choice: [1, 4]}  # The paper's 4 balanced its own classes.
  shift: 0.5
  noise: 0.5

train:
  scale: standard
  weighted: false
  epochs: 100
  batch_size: 16
  optimizer: adamax
  lr: 1e-4

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  features.seconds: 0.24
  features.size: 16
  augment.upsample: 1
  augment.noise: 0
  train.epochs: 4
  train.lr: 1e-3
