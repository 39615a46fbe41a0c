# @package _global_
# Must-pass cases for a converged network. Its methods are suite, adam_replay and best.
defaults:
  - override /method: suite

name: suites
dataset: letter  # letter, banking77, adult or cnn
previous: false  # whether flips are counted against a model that was trained on half of the data
size: 80
layer: all
network:
  _target_: experiments.data.converged.network
  name: ${dataset}
  seed: ${seed}
task:
  _target_: experiments.suites.must_pass
  name: ${dataset}
  previous: ${previous}
  seed: ${seed}
sgd: {first: null, second: null, tuned: null, replay: null}
