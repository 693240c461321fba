# @package _global_
# Covariance shrinkage.
defaults: [base, _self_]

hydra:
  sweeper:
    params:
      model.shrinkage: tag(log, interval(0.0001, 0.5))
