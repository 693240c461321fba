# @package _global_
defaults: [{/model/head@model.head: lda}, _self_]

model:
  name: pca
  _target_: mibci.layers.papers.pca.WindowPCA
  sizes: [25, 50, 100, 200, 400, 800]  # chosen by cross-validation on the training trials
  n_folds: 4
