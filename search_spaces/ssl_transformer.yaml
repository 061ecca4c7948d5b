description: Transformer pre-trained on masked spectrograms, then frozen (Haritaoglu III-D)

model:
  name: ssl_transformer
  layers: 3
  width: 768
  heads: 12
  freeze: all

features:
  kind: spectrogram
  sample_rate: 16000
  coughs_only: true
  fft: 2048
  window: 640
  hop: 320
  loudest: 600

augment:
  upsample: {choice: [1, 5]}  # The paper's 5 balanced its own classes.

train:
  pretrained: true
  scale: standard
  weighted: false
  epochs: 4
  batch_size: 8
  optimizer: adamw
  weight_decay: 0.01
  lr: 1e-4
  warmup: 0.17
  schedule: linear

# On each fold's development audio, and on any unlabelled audio in pretrain.data.
pretrain:
  task: masked
  epochs: 100  # The paper's 400,000 steps are about 1,100 epochs of its 23,000 clips.
  batch_size: 64
  lr: 1e-4
  warmup: 0.07
  weight_decay: 0.01

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  model.layers: 2
  model.width: 64
  model.heads: 4
  model.downstream: 64
  features.fft: 640
  train.lr: 1e-3
  pretrain.epochs: 10
  pretrain.batch_size: 16
  pretrain.lr: 1e-3
