# Re-centres, and refits the head after each cued trial. It uses online labels.
defaults: [recenter, _self_]

name: supervised
supervised:
  memory: 500  # online trials
