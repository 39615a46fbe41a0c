# python -m experiments experiment=acas_xu output=DIR
defaults:
  - _self_
  - logger: csv
  - method: paper
  - experiment: ???
  - sweep: null

output: ???
seed: 0
resume: true     # skip a cell that has already ended with the same settings
tuning: false    # measure on data other than the reported sets
margin: 0.05
time_limit: 600  # seconds, for a repair or a baseline's training
max_change: null
plain: false     # whether `best` returns ordinary weights for a hidden layer

# An experiment sets these.
name: ???
size: ???
layer: ???
network: ???

task:
  size: ${size}
  margin: ${margin}
  tuning: ${tuning}

# The paper's two settings, and the two that `sweep=tuning` chose.
sgd:
  first: {_target_: experiments.baselines.Sgd}
  second: {_target_: experiments.baselines.Sgd}
  tuned: {_target_: experiments.baselines.Sgd}
  replay: {_target_: experiments.baselines.Sgd}

hydra:
  job:
    name: experiments
    chdir: false
  output_subdir: null
  run:
    dir: ${output}
  sweep:
    dir: ${output}
    subdir: .
