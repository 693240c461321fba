# @package _global_
defaults: [{/model/head@model.head: vote_ovo}, _self_]

model:
  name: csp_ovo
  _target_: mibci.layers.papers.search.SearchedCSP
  n_filters: 1  # for each class of each pair
  shrinkage: 0.0
  windows: [[0, 1], [0, 0.67], [0.33, 1]]  # shares of data.window
  n_folds: 10
  n_repeats: 10
preprocess:
  band: [8, 30]
  extra_bands: [[8, 12], [9, 15], [12, 16], [16, 26], [10, 35]]
