model:
  name: ridge
  kernel:
    choice:
    - linear
    - rbf
features:
  kind: mel
  sample_rate: 16000
  window: 512
  hop: 512
  size: 12
  pool:
    choice:
    - mean
    - thirds
train:
  scale: standard
  per_patient: true
search:
  trials: 3
folds:
  kind: site
protocol:
  select: ensemble
  balance: site
  aggregate: vote
