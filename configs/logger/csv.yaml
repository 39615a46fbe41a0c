csv:
  _target_: pytorch_lightning.loggers.CSVLogger
  save_dir: ${output}
  name: logs
  version: csv
