# @package _global_
# A command takes a second or two to build up, so the imagery and each prompt last longer than the paper's.
task:
  model: multiview  # unless model= is given. The paper's own, fft_svm, gives the rule too little to go by
  signal: 4
  window: 3
  pause: [3, 5]
  calibration_blocks: 1
  calibration_trials: 60
