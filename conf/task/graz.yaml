# @package _global_
# The calibration of de Jong et al. 2024, then the same trials with a feedback bar. Times are in seconds.
task:
  name: graz
  calibration_blocks: 1
  online_blocks: 1
  trials: 40
  preparation: 30
  cross: 3
  arrow: 1.25
  imagery: 3.75
  pause: [1.5, 3.5]
  hop: 0.0625
  window: 1
  threshold: 0
  texts:
    instruction: >-
      When the arrow has gone, imagine moving the hand that it pointed to, for as long as the cross stays.
      If a bar appears, it grows towards the hand that the computer detects. Try to send it to the arrow's side.
data:
  window: ["${sum:${task.arrow},0.25}", "${sum:${task.arrow},${task.imagery}}"]
  steps: {every: 0.25}
