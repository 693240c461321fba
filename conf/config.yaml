defaults:
  - _self_
  - data: simulated
  - trainer: default
  - logger: csv
  - adapt: none
  - model: adaptive
  - experiment: none
  - optional experiment/with@_global_: ${experiment}_${model}
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
output_dir: null  # null: a new folder under checkpoints/
resume: false  # go on with the run or sweep in output_dir
checkpoint: null  # a model.ckpt, or a run folder, whose weights training starts from
pretrain: false  # train on the other subjects' calibration first
report: true
cache: true
threads: 1  # for each job; the same on every launcher, so that results are too
search: false  # set by sweep=: score the calibration alone, then run the winner

preprocess:
  reference: none  # none, average, or a channel's name
  sfreq: 100  # working rate in Hz; null keeps the recording's
  band: [7, 30]  # Hz; null for an open end, or for no band-pass
  extra_bands: []  # further bands, for models with a filter bank
  filter: butterworth  # or fir
  order: 6  # of the whole Butterworth filter
  notch: null  # Hz
  zero_phase: false  # true is for comparing with papers: it looks ahead, so nothing is exported
  ica: null  # auto, or a list of components to remove
  reject: null  # volts, peak to peak
  components: null  # keep at most this many principal components of the channels

evaluation:
  conditions: [calibCV, onlineCV, online]  # also refit, restThreshold, pooledCV, crossSubject
  folds: 5
  group: trial  # or run: leave one run out
  repeats: 1
  balance: false  # each repeat scores a class-balanced subsample
  accumulate: null  # evidence or bars: trial-level results from data.steps
  evidence_steps: [0.01, 0.02, 0.05, 0.1]
  evidence_thresholds: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
  rest_share: 0.1  # of a session's trials, on which restThreshold is tuned
  continuous:  # times in seconds
    enabled: false
    hop: 0.0625
    step: 0.05
    threshold: 0.6
    timeout: 5
    refractory: 1
    grace: 1

simulator:
  seed: 0
  subjects: 4
  channels: 64  # 16, 32 or 64, beside 2 of EOG and 4 of EMG
  sfreq: 200
  tasks: [left, right]  # also feet, rest
  calibration_blocks: 3
  online_blocks: 6  # in each session
  sessions: 1
  trials: 20  # in each block
  trial_seconds: 4
  pause_seconds: 2
  rhythms: [[9, 13], [18, 24]]  # Hz, the bands that desynchronise

hydra:
  output_subdir: null
  job:
    name: mibci
    chdir: false
  sweep:
    subdir: ${hydra.job.num}
