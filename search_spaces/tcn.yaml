description: A temporal convolutional network on log-mel bands, which suits studies of hundreds of people

model:
  name: tcn
  width: {choice: [32, 48, 64, 96]}
  depth: {low: 2, high: 6}
  stride: {low: 2, high: 5}
  pooling: {choice: [mean_std, mean_max]}

features:
  kind: mel
  sample_rate: auto
  normalise: peak
  mel_scale: htk
  size: {choice: [24, 40]}
  window: {choice: [24ms, 32ms, 64ms]}
  hop: 10ms

train:
  scale: standard
  epochs: {choice: [8, 16, 32]}
  keep_epoch: last  # One score, like an estimator's, and not the best of many.
  random_crop: 400  # Frames: four seconds.
  batch_size: 16
  optimizer: adamw
  weight_decay: 0.05
  schedule: one_cycle
  lr: {low: 1e-3, high: 1.5e-2, log: true}

start:  # Known to be good, cheapest first.
  - model: {name: tcn, width: 48, depth: 4, stride: 4, pooling: mean_std}
    features: &frames {size: 40, window: 32ms}
    train: {epochs: 8, lr: 6e-3}
  - model: {name: tcn, width: 32, depth: 5, stride: 4, pooling: mean_std}
    features: {size: 24, window: 24ms}
    train: {epochs: 16, lr: 6e-3}
  - model: {name: tcn, width: 48, depth: 4, stride: 2, pooling: mean_std}
    features: *frames
    train: {epochs: 32, lr: 3e-3}

search:
  sampler: tpe
  trials: 12
  startup: 3
  grace: 4  # Rungs in epochs compare trials at the same place in their cycle.
  reduction: 2

resources:
  gpu: 0.25

demo:  # Applies without data=: a smaller search for the synthetic cohort.
  search.trials: 2
