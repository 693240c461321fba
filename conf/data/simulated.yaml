# A simulated cohort, shaped by the simulator.* keys. Its accuracies are not evidence.
defaults: [files, _self_]

source: mibci.data.simulator:Simulator
preset:
  classes: ${simulator.tasks}
steps:
  markers: step
