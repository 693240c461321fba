# @package _global_
# For any network, model=module too.
defaults: [base, _self_]

hydra:
  sweeper:
    params:
      model.training.lr: tag(log, interval(0.0005, 0.02))
      model.dropout: interval(0.1, 0.6)
      model.crop: interval(0.4, 1.0)
