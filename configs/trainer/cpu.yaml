_target_: pytorch_lightning.Trainer
accelerator: cpu
devices: 1
max_epochs: 30  # only the demo trains
enable_checkpointing: false
enable_model_summary: false
enable_progress_bar: false
num_sanity_val_steps: 0
log_every_n_steps: 10
