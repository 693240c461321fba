# BCI Competition IV 2b (Leeb et al. 2007), through MOABB: two sessions without feedback, then three with it.
# The competition trained on the third too: data.calibration=*train data.online=*test
defaults: [moabb, _self_]

name: BNCI2014_004
preset:
  calibration: [0train, 1train]
  rest_after: 4.5
window: [0.5, 4]
