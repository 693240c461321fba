# @package _global_
# Solves a closed-form model without importing Lightning, which takes seconds. The numbers are the same.
defaults:
  - override /logger: none

trainer:
  lightning: false
  accelerator: cpu
