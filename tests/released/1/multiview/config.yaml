format_version: 1
seed: 0
output_dir: multiview
resume: false
checkpoint: null
pretrain: false
cohort: null
report: false
cache: false
threads: 1
workers: auto
search: false
preprocess:
  reference: none
  sfreq: 100
  band:
  - 8
  - 30
  extra_bands:
  - - 8
    - 13
  - - 11
    - 16
  - - 16
    - 24
  - - 22
    - 32
  fit_to_rate: false
  filter: butterworth
  order: 6
  notch: null
  zero_phase: false
  ica: null
  reject: null
  components: 31
evaluation:
  conditions:
  - calibCV
  - onlineCV
  - online
  folds: 5
  group: trial
  repeats: 1
  balance: false
  accumulate: null
  evidence_steps:
  - 0.01
  - 0.02
  - 0.05
  - 0.1
  evidence_thresholds:
  - 0.1
  - 0.2
  - 0.3
  - 0.4
  - 0.5
  - 0.6
  - 0.7
  - 0.8
  - 0.9
  rest_share: 0.1
  continuous:
    enabled: false
    hop: 0.0625
    step: 0.05
    threshold: 0.6
    timeout: 5
    refractory: 1
    grace: 1
simulator:
  seed: 0
  subjects: 1
  channels: 16
  sfreq: 100
  tasks:
  - left
  - right
  calibration_blocks: 1
  online_blocks: 1
  sessions: 1
  trials: 12
  trial_seconds: 4
  pause_seconds: 2
  rhythms:
  - - 9
    - 13
  - - 18
    - 24
data:
  source: mibci.data.simulator:Simulator
  root: null
  subject_folders: null
  subjects: null
  calibration: null
  online: null
  calibration_trials: null
  name: null
  arguments: null
  preset: {}
  classes:
    left: left
    right: right
  window:
  - 0.5
  - 3.5
  trim:
  - 0
  - 0
  end_markers: null
  rest: false
  rest_marker: null
  rest_after: null
  split:
    trials: null
    marker: null
    blocks: 0
  steps:
    length: null
    every: null
    markers: step
  hold:
    seconds: null
    decoder: null
  channels:
  - C3
  - Cz
  - C4
  - Pz
  unit: null
  sfreq: null
  ch_names: null
  signal: null
  markers: null
  positions: null
  positions_in: null
  axes: null
  tmin: 0
  labels: null
  label_marker: 783
  label_variable: null
adapt:
  name: recenter_slowly
  recenter:
    time_constant: 300
    prior: 12
    block: 2
    limit: 1.5
    shrinkage: 0.001
    anchor: 0.1
  supervised: null
model:
  head:
    _target_: mibci.layers.heads.ridge.RidgeViews
    penalties:
    - 1
    - 3
    - 10
    sharpness: 3
  name: multiview
  _target_: mibci.layers.features.multiview.MultiView
  parts: 3
  delay: 0.02
  diagonal: 1.5
  common: 0.5
  burst: 2.0
  shrinkage: 0.01
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: null
  gradient_clip_val: null
  log_every_n_steps: 1
logger:
  _target_: lightning.pytorch.loggers.CSVLogger
versions:
  mibci: 0.1.0
  torch: 2.13.0+cpu
  lightning: 2.6.6
  hydra-core: 1.3.8
  mne: 1.13.2
  numpy: 2.4.6
  scipy: 1.17.1
  scikit-learn: 1.9.1
