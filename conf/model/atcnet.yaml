# @package _global_
defaults: [{/model/head@model.head: readout}, _self_]

model:
  name: atcnet
  _target_: mibci.layers.networks.atcnet.ATCNet
  stretches: 5
  dropout: 0.3
  crop: 1.0  # share of the window
  n_crops: 3
  training:
    _target_: mibci.training.network.NetworkTraining
    epochs: 300
    max_steps: 1200  # caps the epochs when there are many windows
    lr: 0.002
    batch_size: 32
    weight_decay: 0.05
    segments: 4  # joined from trials of one class
    flip: true
    label_smoothing: 0.1
    validation: 0.0  # share of the calibration to stop early on
    patience: 50
preprocess:
  band: [7, 35]
evaluation:
  conditions: [online]
