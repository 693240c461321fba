# @package _global_
# A command takes a second or two to build up, so the imagery and each prompt last longer than the paper's.
task:
  signal: 4
  window: 3
  pause: [3, 5]
  calibration_blocks: 1
  calibration_trials: 60
