# BCI Competition IV 2a (Tangermann et al. 2012), through MOABB: the first day calibrates, and the second is scored.
# Neither had feedback. The task lasts 4 s from the cue.
defaults: [moabb, _self_]

name: BNCI2014_001
preset:
  calibration: 0train
  online: 1test
  classes: {left: left_hand, right: right_hand, feet: feet, tongue: tongue}
  rest_after: 4
window: [0.5, 4]
