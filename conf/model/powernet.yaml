# @package _global_
# Made to start from other people: add cohort=others, or a file from mibci cohort.
defaults:
  - /model/head@model.head: readout
  - _self_
  - override /adapt: recenter_slowly

model:
  name: powernet
  _target_: mibci.layers.networks.powernet.PowerNet
  width: 48
  parts: 4
  dropout: 0.7
  training:
    _target_: mibci.training.network.PowerNetTraining
    epochs: 150
    max_steps: 1000  # caps the epochs when there are many windows
    lr: 0.01
    batch_size: 64
    weight_decay: 0.3
    augment: [{_target_: mirror, optional: true}, noise]
    label_smoothing: 0.1
    validation: 0.0  # share of the calibration to stop early on
    patience: 50
preprocess:
  band: [8, 30]
  components: 31  # for a dense cap whose names do not tell where the motor strip is
evaluation:
  conditions: [online]
