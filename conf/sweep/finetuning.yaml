# @package _global_
# For a trained model with cohort=. All settings share one pre-training.
defaults: [base, _self_]

hydra:
  sweeper:
    params:
      ++model.finetuning.lr: tag(log, interval(0.0001, 0.03))
      ++model.finetuning.epochs: range(0, 40, 5)
