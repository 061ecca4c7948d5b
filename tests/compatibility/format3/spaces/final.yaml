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
protocol:
  select: ensemble
  final: true
clinical:
  columns:
  - age
  - fever
subgroups:
- sex
threshold: sensitivity:0.8
calibration: platt
conformal: 0.8
