# @package _global_
# Wang et al. 2007: three classes. The feedback training is model=bandpower, and the control is model=csp_ovo.
defaults:
  - override /model: bandpower

preprocess:
  notch: 50
evaluation:
  conditions: [calibCV, online]
  folds: 10
simulator: {subjects: 3, channels: 32, tasks: [left, right, feet], trials: 30, online_blocks: 3}
