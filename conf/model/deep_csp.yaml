# @package _global_
defaults: [csp, _self_]

model:
  name: deep_csp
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
