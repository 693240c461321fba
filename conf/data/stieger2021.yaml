# Stieger et al. 2021, through MOABB: up to 11 sessions of cursor control, all with feedback, so none is a calibration
# of its own. The first stands in for one. MOABB keeps the trials that last for its interval, 3 s from the target.
defaults: [moabb, _self_]

name: Stieger2021
preset:
  calibration: "1"
window: [0.5, 3]
