description: Cough detection by a small convolutional BiLSTM on log-mel frames; the one to try first

model:
  name: crnn
  channels: 16
  width: 64
  layers: {choice: [1, 2]}

features:
  sample_rate: 16000
  window: 1024  # 64 ms
  hop: 768
  kind: mel
  size: 40
  subframes: {choice: [1, 4]}

augment:
  speed: true
  specaugment: true

train:
  task: detection
  epochs: 8
  crop: 96
  batch_size: 12
  optimizer: adamw
  weight_decay: 0.05
  lr: 0.004
  schedule: linear
  warmup: 0.1

search:
  grace: 2

threshold: corner

protocol:
  bootstrap: 500

resources:
  gpu: 0.25

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  augment.speed: false
  model.layers: 1
  train.epochs: 5
  train.batch_size: 4
