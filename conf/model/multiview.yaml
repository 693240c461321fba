# @package _global_
defaults:
  - /model/head@model.head: ridge
  - _self_
  - override /adapt: recenter_slowly

model:
  name: multiview
  _target_: mibci.layers.features.multiview.MultiView
  parts: 3  # a window is seen whole, and in this many consecutive parts
  delay: 0.02  # seconds; the first band is also seen beside a copy with this delay
  diagonal: 1.5  # the weight of each channel's power against the covariances between channels
  common: 0.5  # the weight of the power that all channels share
  burst: 2.0  # stretches above this many times the session's power are turned down
  shrinkage: 0.01
preprocess:
  band: [8, 30]
  extra_bands: [[8, 13], [11, 16], [16, 24], [22, 32]]
  components: 31  # for a dense cap whose names do not tell where the motor strip is
