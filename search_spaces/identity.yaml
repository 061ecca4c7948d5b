description: The transformer with no extra loss, DANN, triplet or GE2E (Frost 8.2)

model:
  name: transformer
  heads: 4
  layers: 4
  width: 128
  positions: sinusoidal

features:
  kind: mel
  sample_rate: 44100
  window: 2048
  hop: 512
  size: 128
  mel_scale: htk
  loudest: 600

augment:
  speed: true

train:
  epochs: 15
  batch_size: 64
  optimizer: adam
  weight_decay: 0.01
  lr: sweep
  sweep_max: 0.0005

one_of:
  - train: {identity_loss: none}
  - train: {identity_loss: dann, identity_weight: {choice: [0.01, 0.1]}}
    model: {head_layers: 3}
  - train: {identity_loss: {choice: [triplet, ge2e]}, identity_weight: {choice: [0.01, 0.1]}}

resources:
  gpu: 0.5

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  features.sample_rate: 16000
  features.window: 1024
  features.size: 40
  augment.speed: false
  train.batch_size: 16
  train.epochs: 6
