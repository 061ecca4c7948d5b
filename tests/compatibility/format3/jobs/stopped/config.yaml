format: 3
job: run
id: 4f75b413629e417a87f884372b07d184
started: 1798152581.0165386
synthetic: true
data:
  manifest: patients/synthetic.csv
  fingerprint: 6c35d29af7077522500cd14c54381964
  digests: {audio: ecf8918471576471492e502d222460b1, column age: 910a3e87d0c245465321e85487659a7c,
    column fever: c33e97662e507b096bc6630840b6a013, column label: 2cddd26dbf4c2c836f33ee4d3f4b413a,
    column patient: 1b7de3eefd5a9cfbcd965807e1e9193d, column sex: e693d3afbf4c4a8f1ea1f9e647224f21,
    column site: 3f62760448eaa530a4ffea2e9e1c6dab, column weight_loss: d10de88d3fc3f84c7abf76851437a612}
  patients: 24
  positive: 10
  clips: 30
  skipped: 0
inputs: {splits: d7658f255f4f40d08da190c38cf8128a}
space: stopped
settings:
  seed: 0
  recipe: default
  storage: null
  threshold: eer
  calibration: none
  conformal: null
  subgroups: []
  prevalence: null
  who: {sensitivity: 0.9, specificity: 0.7}
  data:
    manifest: patients/synthetic.csv
    labels: null
    path: null
    patient: null
    label: null
    site: null
    start: null
    end: null
    duration: null
    events: null
    positive: []
    negative: []
    event_labels: []
    near_copies: find
    on_error: refuse
    ids: check
    hidden_rows: refuse
    decimal: auto
    strict: true
  synthetic: {patients: 72, coughs: 4.0, effect: 2.5, seconds: 0.35, spread: 0.3,
    sample_rate: 16000}
  folds: {kind: nested, outer: 2, inner: 2, repeats: 1, column: null, file: null}
  search: {trials: 6, time: null, sampler: tpe, scheduler: asha, parallel: 1, grace: 1,
    grace_steps: null, reduction: 4, startup: 2, checkpoint_seconds: 0.0}
  resources: {cpu: 1, gpu: 1.0}
  protocol: {select: ensemble, members: 3, weights: by_model, balance: none, aggregate: mean,
    refit: false, final: false, bootstrap: 100}
  budget: {megabytes: null, mflops: null}
  clinical:
    columns: []
  pretrain: {task: cough, data: null, weights: null, epochs: 30, batch_size: 64, lr: sweep,
    warmup: 0.0, weight_decay: 0.0001}
  sfs: {max_features: 0, rule: argmax, start: null}
  cache: {dir: cache, max_gb: 20.0}
  mlflow: {enabled: false, experiment: tbsearch}
  report: {enabled: false}
branches:
- path: []
  keys:
    model.name: logistic
    model.C:
      choice: [0.1, 1.0, 10.0]
    features.kind: mel
    features.sample_rate: 16000
    features.window: 512
    features.hop: 512
    features.size: 12
    features.pool: mean
  in_portfolio: true
- path: []
  keys:
    model.name: bilstm_attention
    model.width: 3
    features.kind: mel
    features.sample_rate: 16000
    features.window: 512
    features.hop: 512
    features.size: 12
    train.epochs: 8
    train.lr: {low: 0.001, high: 0.1, log: true}
    train.scale: standard
import_paths: [spaces, .]
pinned: {}
extensions: []
tracking_uri: sqlite:///mlflow.db
versions: {python: 3.11.7, tbsearch: 0.3.0, ray: 2.61.0, optuna: 5.1.0, torch: 2.14.1,
  numpy: 2.4.6, scipy: 1.17.1, scikit-learn: 1.9.1, mlflow: 3.18.0}
sampler: tpe
trials: 6
begun_in_format: 3
checksum: seed=d0bca1 recipe=ed954e threshold=86a557 calibration=5acef9 conformal=1d8fc6
  subgroups=cf1cbb prevalence=1d8fc6 who.sensitivity=78d2bd who.specificity=0b58da
  data.path=1d8fc6 data.patient=1d8fc6 data.label=1d8fc6 data.site=1d8fc6 data.start=1d8fc6
  data.end=1d8fc6 data.duration=1d8fc6 data.events=1d8fc6 data.positive=cf1cbb data.negative=cf1cbb
  data.event_labels=cf1cbb data.near_copies=e96398 data.on_error=659a55 data.ids=24b6ad
  data.hidden_rows=659a55 data.decimal=c18d84 data.strict=1c28f2 synthetic.patients=298102
  synthetic.coughs=9cf6eb synthetic.effect=d12b59 synthetic.seconds=9faeca synthetic.spread=3fbcbb
  synthetic.sample_rate=b4796e folds.kind=5bce32 folds.outer=038966 folds.inner=038966
  folds.repeats=080a9e folds.column=1d8fc6 search.trials=fe94b8 search.time=1d8fc6
  search.sampler=687427 search.scheduler=61d8c7 search.grace=080a9e search.grace_steps=1d8fc6
  search.reduction=46b188 search.startup=038966 protocol.select=1ea73a protocol.members=06d033
  protocol.weights=ef6bd8 protocol.balance=5acef9 protocol.aggregate=0281fe protocol.refit=456e2e
  protocol.final=456e2e protocol.bootstrap=40d9af budget.megabytes=1d8fc6 budget.mflops=1d8fc6
  clinical.columns=cf1cbb pretrain.task=5e2b3d pretrain.epochs=5436cc pretrain.batch_size=00f9f9
  pretrain.lr=22a9cb pretrain.warmup=37aed0 pretrain.weight_decay=96c838 sfs.max_features=d0bca1
  sfs.rule=c725e5 model.name=3a0191 model.C=0e79c3 features.kind=a4995f features.sample_rate=bb6a76
  features.window=8a061c features.hop=8a061c features.size=b57263 features.pool=7eba97
  model.width=a9ae64 train.epochs=c5d725 train.lr=a0afc8 train.scale=47b4ca inputs=aee847
  pinned=e10808 extensions=cf1cbb fingerprint=d1eaf9
