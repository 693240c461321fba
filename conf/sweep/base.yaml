# @package _global_
# What the ready searches share. With sweep=base, the search space comes from the command line.
# This sweeper's range(a, b) includes b.
defaults:
  - override /hydra/sweeper: optuna

search: true
hydra:
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 2  # settings proposed at a time; it shapes the search, so it does not follow the launcher
    sampler:
      _target_: mibci.sweeps.sampler.FreshTPE
      seed: 0
