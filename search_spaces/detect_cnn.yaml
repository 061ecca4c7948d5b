description: Cough detection by a CNN on each frame's spectrogram, with and without a BiGRU (Sharan 3.3)

model:
  name: frame_cnn
  cell: {choice: [none, gru]}

features:
  sample_rate: 16000
  window: 1024  # 64 ms
  hop: 768
  kind: spectrogram
  subframes: 16

train:
  task: detection
  epochs: 10
  crop: 64
  batch_size: 12
  lr: 0.002
  schedule: linear

search:
  scheduler: none  # The recurrent variant starts more slowly.

threshold: corner

protocol:
  bootstrap: 500

resources:
  gpu: 0.25

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  train.epochs: 4
  train.batch_size: 4
