# Arguments of Lightning's Trainer. Any other one can be set as well: trainer.precision=bf16-mixed.
accelerator: cpu
devices: 1
max_epochs: null  # null: model.training.epochs
gradient_clip_val: null
log_every_n_steps: 1
