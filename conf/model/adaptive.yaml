# @package _global_
defaults:
  - /model/head@model.head: blend
  - _self_
  - override /adapt: recenter

model:
  name: adaptive
  _target_: mibci.layers.features.adaptive.TangentAndCSP
  n_filters: 3
  shrinkage: 0.01
  diagonal: 2.0  # the weight of each channel's power against the covariances between channels
preprocess:
  band: [8, 30]  # for the unadapted CCACSP
  extra_bands: [[8, 13], [11, 16], [16, 24], [22, 32]]  # re-centred, for the tangent space
  components: 24
