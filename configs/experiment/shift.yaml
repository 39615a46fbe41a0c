# @package _global_
# A converged network whose validation data has shifted, or has not. Its methods are model_repair and best_epoch.
defaults:
  - override /method: model_repair

name: shift
kind: letter   # letter, banking77, adult or cnn
shift: inputs  # none, inputs (a quarter of them), priors, or labels (3% of the validation labels are wrong)
size: 10000    # the most validation samples
layer: null
network:
  _target_: experiments.data.converged.network
  name: ${kind}
  seed: ${seed}
task:
  _target_: experiments.classifiers.shifted
  kind: ${kind}
  shift: ${shift}
  seed: ${seed}
sgd:
  first: null
  second: null
  tuned: null
  replay: null
