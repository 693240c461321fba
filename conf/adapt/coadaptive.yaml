# Wang et al.'s start for model=bandpower: fixed weights, then a refit after each trial once every class has five.
name: coadaptive
recenter: null
supervised:
  start: fixed
  min_trials: 5
  memory: 500
