# @package _global_
# Mousavi and de Sa 2021: one second after each cursor step but the last, scored on 10 class-balanced subsamples.
defaults:
  - override /model: ccacsp

data:
  steps:
    length: 1
evaluation:
  repeats: 10
  balance: true
