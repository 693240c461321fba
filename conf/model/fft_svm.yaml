# @package _global_
defaults: [{/model/head@model.head: svm_search}, _self_]

model:
  name: fft_svm
  _target_: mibci.layers.papers.spectral.FourierCoefficients
  fmax: 5
data:
  window: [0, 0.85]
preprocess:
  band: [0.5, null]
  order: 2
