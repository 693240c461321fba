data:
  steps: {length: 1, every: 0.125}
evaluation:
  accumulate: bars
