portfolio:
  model:
    name: logistic
    C:
      choice:
      - 0.1
      - 1
      - 10
  features:
    kind: mel
    sample_rate: 16000
    window: 512
    hop: 512
    size: 12
    pool: mean
model:
  name: bilstm_attention
  width: 3
features:
  kind: mel
  sample_rate: 16000
  window: 512
  hop: 512
  size: 12
train:
  epochs: 8
  lr:
    low: 0.001
    high: 0.1
    log: true
  scale: standard
search:
  trials: 6
  sampler: tpe
  startup: 2
  checkpoint_seconds: 0
protocol:
  select: ensemble
  weights: by_model
  members: 3
