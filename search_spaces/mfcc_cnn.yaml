description: CNN on MFCCs as three channels, or stacked with ZCR and kurtosis (Ellis 5.3.2)

model:
  name: mfcc_cnn
  layers: {choice: [2, 3, 4]}
  dropout: {choice: [0, 0.25, 0.5, 0.75]}

features:
  kind: mfcc
  sample_rate: 44100
  seconds: 0.5
  window: 1024
  hop: {choice: [1024, 768, 512, 256]}  # Overlaps of 0, 25, 50 and 75%.
  size: 39

one_of:
  - model: {channels: 3}
  - model: {channels: 1}
    features: {moments: true}

train:
  scale: standard
  weighted: false
  epochs: 100
  patience: 10
  optimizer: adam
  beta2: 0.99
  batch_size: {choice: [16, 32, 48, 64]}
  lr: {choice: [1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1]}

search:
  trials: 100  # Of 2,688; search.sampler=grid runs them all.

resources:
  gpu: 0.25

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  features.sample_rate: 16000
  features.hop: 512
  model.layers: 2
  train.lr: 1e-3
  train.epochs: 6
  search.trials: 4
