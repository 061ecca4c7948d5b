description: RBF SVM with Platt scaling on summary features (Haritaoglu III-C)

model:
  name: svm
  # The paper gives no values for these two.
  C: {choice: [0.1, 1, 10, 100]}
  gamma: {choice: [scale, 1e-4, 1e-3, 0.01]}

features:
  kind: descriptors
  sample_rate: 16000
  window: 2048
  hop: 512
  size: 13
  pool: summary

train:
  scale: standard
