# @package _global_
defaults: [{/model/head@model.head: lda}, _self_]

model:
  name: emg
  _target_: mibci.layers.papers.spectral.BandPower
data:
  channels: emg
  window: [1.9, 2.1]
preprocess:
  reference: average
  sfreq: null
  band: [30, 500]
  fit_to_rate: true  # armbands sample at 200 Hz
  order: 4
  notch: 50
simulator:
  sfreq: 1024
  channels: 16
