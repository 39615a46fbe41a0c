# The lightning-repair command. As it stands this is the demo; model=PATH also selects data=files and repair=deploy.
defaults:
  - _self_
  - model: mlp
  - data: digits
  - repair: demo
  - trainer: cpu
  - logger: csv
  - override hydra/help: uses
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

mode: repair     # repair, verify or layers
output: null     # a new or empty folder; by default outputs/DATE-TIME, and none for verify
seed: 0

failures: []     # what must come out right; repeat the argument for several files
property: []     # a VNN-LIB file that must hold; repeat the argument for several
ordinary: null   # labelled everyday data, split into reference and drawdown sets
reference: null  # everyday inputs that only shape the repair; all of `ordinary` then measures drawdown
similar: null    # unseen inputs like the failures, which measure generalization
classes: null    # a file, list or mapping that gives class names their outputs
keep: []         # an earlier run's output folder, or its failures, which must stay fixed
patch: null      # an earlier run's patch for this model: verify applies it, and repair keeps its fixes
baseline: null   # for verify: the model to measure drawdown against

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: .
  job:
    chdir: false
