# @package _global_
# The decoder that Jana et al. used online: a few pairs of channel and frequency.
defaults: [{/model/head@model.head: lda}, _self_]

model:
  name: psd_select
  _target_: mibci.layers.papers.spectral.SelectedSpectrum
  n_features: 20
  fmin: 4
  fmax: 30
  resolution: 2  # Hz
preprocess:
  reference: average
  band: [4, 30]
