tensorboard:
  _target_: pytorch_lightning.loggers.TensorBoardLogger
  save_dir: ${output}
  name: logs
  version: tensorboard
