# @package _global_
# Jana et al.: sliding windows, run-wise cross-validation, evidence accumulation, and a refit after the first session.
defaults:
  - override /model: pca

data:
  steps: {length: 1, every: 0.0625}
preprocess:
  reference: average
  band: [4, 30]
evaluation:
  conditions: [calibCV, online, refit]
  group: run
  accumulate: evidence
simulator: {subjects: 3, channels: 16, calibration_blocks: 4, online_blocks: 3, sessions: 2}
