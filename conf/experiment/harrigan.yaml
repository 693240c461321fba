# @package _global_
# Harrigan et al.: slow potentials in the first 0.85 s, with a passive class.
defaults:
  - override /model: fft_svm

data:
  window: [0, 0.85]
  rest: true
preprocess:
  reference: average
evaluation:
  conditions: [calibCV, onlineCV, pooledCV, crossSubject, online]
  balance: true
simulator: {subjects: 3, channels: 16, tasks: [left, right, rest], trials: 60, calibration_blocks: 2, online_blocks: 2, sessions: 2, trial_seconds: 1}
