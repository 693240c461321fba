# @package _global_
defaults: [{/model/head@model.head: lda}, _self_]

model:
  name: cssp
  _target_: mibci.layers.CSSP
  n_filters: 3  # for each class
  shrinkage: 0.0
  tau: null  # samples; null chooses from 0 to max_tau by cross-validation on the training trials
  max_tau: 15
  n_folds: 5
  share_folds: false  # true: within a cross-validation, choose tau on the other four folds, which is faster
