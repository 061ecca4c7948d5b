description: Cough detection by SincNet on raw samples, with and without a BiGRU (Sharan 2.2)

model:
  name: sincnet
  scale: {choice: [mel, erb]}
  cell: {choice: [none, gru]}
  stride: 3  # The paper's is 1, at several times the cost.

features:
  sample_rate: 16000
  window: 1024  # 64 ms
  hop: 768
  kind: frames

train:
  task: detection
  scale: none
  epochs: 10
  crop: 64
  batch_size: 12  # About as many frames as the paper's 4 recordings.
  lr: 0.001
  schedule: linear

search:
  scheduler: none  # The recurrent variant starts more slowly.

threshold: corner

protocol:
  bootstrap: 500

resources:
  gpu: 0.5

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  folds.kind: holdout
  model.filters: 16
  model.channels: 12
  model.dense: 32
  train.epochs: 5
  train.batch_size: 4
