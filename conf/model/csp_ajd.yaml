# @package _global_
defaults: [{/model/head@model.head: logistic}, _self_]

model:
  name: csp_ajd
  _target_: mibci.layers.papers.ajd.JointCSP
  n_filters: 6  # in all
  shrinkage: 0.05
