# @package _global_
defaults: [{/model/head@model.head: lda}, _self_]

model:
  name: csp
  _target_: mibci.layers.CSP
  n_filters: 3  # for each class
  shrinkage: 0.0
