# @package _global_
# multiview and powernet on the same windows. Made to start from other people: add cohort=others, or a cohort's file.
defaults:
  - /model/head@model.head.ridge: ridge
  - _self_
  - override /adapt: recenter_slowly

model:
  name: ensemble
  _target_: mibci.layers.ensemble.Ensemble
  multiview:
    _target_: mibci.layers.features.multiview.MultiView
    parts: 3
    delay: 0.02
    diagonal: 1.5
    common: 0.5
    burst: 2.0
    shrinkage: 0.01
  network:
    _target_: mibci.layers.networks.powernet.PowerNet
    width: 48
    parts: 4
    dropout: 0.7
  head:
    _target_: mibci.layers.ensemble.WeightedSum
    ridge_weight: 0.6
    network_weight: 0.5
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
  band: [8, 30]  # the network sees this band alone
  extra_bands: [[8, 13], [11, 16], [16, 24], [22, 32]]
  components: 31  # for a dense cap whose names do not tell where the motor strip is
evaluation:
  conditions: [online]
