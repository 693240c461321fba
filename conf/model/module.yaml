# @package _global_
# Your own nn.Module, trained as cnn is: model=module model.module=my_nets.Net model.arguments.width=8
defaults: [{/model/head@model.head: readout}, _self_]

model:
  name: module
  _target_: mibci.layers.networks.user.UserNetwork
  module: null
  arguments: {}
  dropout: null  # the network's own `dropout` or `drop_prob`, or else applied before its last layer
  crop: 1.0  # share of the window; below 1, n_times is the crop's
  n_crops: 3
  training:
    _target_: mibci.training.network.NetworkTraining
    epochs: 500
    max_steps: 2000  # caps the epochs when there are many windows
    lr: 0.005
    batch_size: 32
    weight_decay: 0.05
    segments: 4  # a training window is joined from this many pieces of trials of one class
    flip: true  # negate windows at random
    label_smoothing: 0.1
    validation: 0.0  # share of the calibration to stop early on
    patience: 50
preprocess:
  band: [7, 35]
evaluation:
  conditions: [online]
