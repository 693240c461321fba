# Lee et al. 2019 (OpenBMI), through MOABB. Each of two days has a run without feedback and then a run with it.
# The first run calibrates, and both days' feedback runs are scored. For the second day with its own calibration, as
# in the paper: data.calibration=2/1train data.online=2/4test
defaults: [moabb, _self_]

name: Lee2019_MI
preset:
  calibration: 1/1train
  online: "*/4test"
  rest_after: 4
window: [1, 3.5]  # as the paper's online decoder
