# @package _global_
# For a network that takes crops, model=module too. For powernet and ensemble, take sweep=finetuning.
defaults: [base, _self_]

hydra:
  sweeper:
    params:
      model.training.lr: tag(log, interval(0.0005, 0.02))
      model.dropout: interval(0.1, 0.6)
      model.crop: interval(0.4, 1.0)
