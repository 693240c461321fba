# @package _global_
defaults: [{/model/head@model.head: lda}, _self_]

model:
  name: ccacsp
  _target_: mibci.layers.CCACSP
  n_filters: 3  # for each class
  shrinkage: 0.0
  # The shift in seconds. With preprocess.sfreq=null it is null, which means the paper's one sample.
  lag: ${unless_null:${preprocess.sfreq},0.008}
