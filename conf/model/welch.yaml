# @package _global_
defaults: [{/model/head@model.head: lda}, _self_]

model:
  name: welch
  _target_: mibci.layers.papers.spectral.Welch
  fmin: 4
  fmax: 30
preprocess:
  band: [4, 30]
