# @package _global_
defaults: [ccacsp, _self_]

model:
  name: deep_ccacsp
  lag: null  # the paper's one sample; this model learns its band instead
  training:
    _target_: mibci.training.bands.BandTraining
    epochs: 60
    max_steps: 200
    lr: 0.1
    batch_size: 256
    n_folds: 5  # a batch is cut into this many parts, and each is scored by a fit on the others
    stiffness: 0.3  # the penalty on moving the band's edges
    validation: 0.0
    patience: 20
evaluation:
  conditions: [online]
