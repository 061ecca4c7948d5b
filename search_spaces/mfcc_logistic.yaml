description: Logistic regression on flattened MFCCs (Ellis 5.3.1)

model:
  name: mfcc_logistic

features:
  kind: mfcc
  sample_rate: 44100
  seconds: 0.5
  window: 1024
  hop: {choice: [1024, 768, 512, 256]}  # Overlaps of 0, 25, 50 and 75%.
  size: {choice: [13, 26, 39]}
  deltas: false

train:
  scale: standard
  weighted: false
  epochs: 100
  patience: 10
  optimizer: adam
  beta2: 0.99
  batch_size: 64
  lr: {choice: [1e-5, 1e-4]}
  weight_decay: {choice: [1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1]}

resources:
  gpu: 0.125

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  features.sample_rate: 16000
  train.epochs: 30
  search.trials: 8
