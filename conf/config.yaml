# mibci/core/settings declares each key with its default, and docs/configuration.md lists them.
defaults:
  - declared
  - _self_
  - data: simulated
  - logger: csv
  - trainer: default
  - adapt: none
  - control: none
  - model: adaptive
  - experiment: none
  - optional experiment/with@_global_: ${experiment}_${model}
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  job:
    name: mibci
    chdir: false
  sweep:
    subdir: ${hydra.job.num}
