# @package _global_
defaults: [{/model/head@model.head: readout}, _self_]

model:
  name: cnn
  _target_: mibci.layers.networks.convolutional.EEGNet
  n_temporal: 8
  depth: 2
  dropout: 0.25
  crop: 0.67  # share of the window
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
