mode: repair
output: command_values
seed: 0
failures:
- values.csv
property: []
ordinary: null
reference: null
similar: null
classes: null
keep: []
patch: null
baseline: null
model:
  path: scores.onnx
  winner: largest
  input_shape: null
  export_onnx: false
  class: null
  config: null
  args: {}
  key: null
  output: null
  tokenizer: null
  units: auto
data:
  holdout: 0.5
  batch_size: null
  task: auto
  tolerance: 0.1
  size: null
  resize: null
  divide_by: null
  mean:
  - 0.0
  std:
  - 1.0
  channels: null
  white: null
  apply_to: auto
  label_column:
  - y0
  - y1
  - y2
  text_column: null
  features: null
  ignore_columns: null
  header: null
  add_space: null
  sheet: null
  arrays: null
  encoding: null
  decimal: null
repair:
  layer: null
  norm: l2
  solver: auto
  margin: 0.05
  property_margin: null
  plain: auto
  reference: true
  max_change: null
  max_drawdown: null
  time_limit: 3600
trainer:
  _target_: pytorch_lightning.Trainer
  accelerator: cpu
  devices: 1
  max_epochs: 30
  enable_checkpointing: false
  enable_model_summary: false
  enable_progress_bar: false
  num_sanity_val_steps: 0
  log_every_n_steps: 10
logger: {}
