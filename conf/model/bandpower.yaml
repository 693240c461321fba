# @package _global_
defaults: [{/model/head@model.head: vote}, _self_]

model:
  name: bandpower
  _target_: mibci.layers.papers.spectral.BandPower
  channels: [C3, C4]
  reference: FCz  # where the montage has it
preprocess:
  band: [8, 12]
