# @package _global_
# Cued trials, then requests to answer in one's own time, between stretches of rest. Times are in seconds.
defaults:
  - override /model: multiview
  - override /control: self_paced

task:
  name: free
  commands: null
  calibration_blocks: 1
  online_blocks: 1
  trials: 30
  calibration_trials: 60
  preparation: 20
  imagery: 4
  pause: [3, 5]
  rest: [8, 16]
  timeout: 8
  hop: 0.125
  window: 3
  threshold: 0
  texts:
    instruction_cued: Imagine the movement that is shown, for as long as it is shown. At the circle, do nothing.
    instruction: Rest, and keep your eyes on the cross. When a movement is shown, imagine it once you are ready.
data:
  window: [0.5, "${task.imagery}"]
