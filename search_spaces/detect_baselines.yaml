description: Cough detection by four classifiers on each frame's 39 MFCC features (Sharan 3.2)

one_of:
  - model: {name: logistic, C: {choice: [0.01, 1.0]}}
  - model: {name: naive_bayes}
  - model: {name: random_forest, n_estimators: 100, min_samples_leaf: 3}
    train: {max_rows: 10000}
  - model: {name: svm, C: {choice: [1.0, 4.0]}}
    train: {max_rows: 6000}  # Its cost grows with the square of the rows.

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

threshold: corner

protocol:
  bootstrap: 500
