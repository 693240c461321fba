# @package _global_
# de Jong et al. 2024: two movements and rest, from a cued calibration to control.
defaults:
  - override /model: csp_ajd

data:
  window: [0.25, 4]
  rest: true
  rest_after: 4
preprocess:
  reference: average
  filter: fir
  band: [1, 35]
  ica: auto
  reject: 100e-6
evaluation:
  conditions: [calibCV, onlineCV, online, restThreshold]
  continuous: {enabled: true}
simulator: {subjects: 3, channels: 32, sfreq: 1024, calibration_blocks: 2, online_blocks: 3, trial_seconds: 4.5, pause_seconds: 5}
