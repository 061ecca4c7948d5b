description: Cough detection by a BiGRU on MFCC features (Sharan 3.4)

model:
  name: bigru
  width: {choice: [32, 64, 128]}
  dropout: 0.1

features:
  sample_rate: 16000
  window: 1024  # 64 ms
  hop: 768
  kind: mfcc
  size: 13
  mels: 40

train:
  task: detection
  scale: standard
  epochs: 10
  crop: 64
  batch_size: 16
  lr: 0.005
  schedule: linear

threshold: corner

protocol:
  bootstrap: 500

resources:
  gpu: 0.25

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  model.width: {choice: [16, 32]}
