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
  size:
    choice:
    - 8
    - 12
    - 100
  pool: summary
search:
  trials: 5
protocol:
  select: ensemble
budget:
  megabytes: 0.06
