# @package _global_
# Harrigan et al.: their recording as the calibration, then the smart-home menu. Times are in seconds.
defaults:
  - override /model: fft_svm

task:
  name: menu
  home:  # or the name of a YAML file. A list, so that your own rooms replace these
    - Living room: [Light, Television, Radio]
    - Kitchen: [Light, Fan]
    - Bedroom: [Light, Blinds]
  baseline: 150
  calibration_blocks: 3
  online_blocks: 1
  trials: null
  calibration_trials: 300
  selections: 21
  free_seconds: 120
  signal: 1
  pause: [1.5, 2.5]
  select_after: 1
  most_prompts: 20
  hop: 0.05
  window: 0.85
  threshold: 0
  texts:
    instruction_cued: At an arrow, imagine closing and opening that fist once. At the circle, do nothing.
    instruction: Switch the device that is named. When the frame lights up, your left fist moves on and your right selects.
    instruction_free: The menu is yours. When the frame lights up, your left fist moves on and your right selects.
    unreached: The device could not be reached.
    request: Please switch
    cycle: Next
    select: Select
    back: Back
    home: Home
    device_on: "on"
    device_off: "off"
data:
  window: [0, "${task.window}"]
preprocess:
  reference: average
