# Dreyer et al. 2023, through MOABB: two runs with sham feedback calibrate, and four with real feedback follow.
defaults: [moabb, _self_]

name: Dreyer2023
preset:
  calibration: "*acquisition"
  rest_after: 5
window: [0.5, 4.5]
