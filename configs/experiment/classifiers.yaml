# @package _global_
# A freshly trained digit classifier and its validation set. Its methods are model_repair, callback and replay_as_long.
defaults:
  - override /method: model_repair

name: classifiers
kind: mlp   # mlp, cnn or transformer
noise: 0.0  # the share of the validation labels that is replaced at random
size: 5000
layer: null
network:
  _target_: experiments.data.classifiers.trained
  kind: ${kind}
  seed: ${seed}
task:
  _target_: experiments.classifiers.validation
  noise: ${noise}
  seed: ${seed}
sgd:
  first: null
  second: null
  tuned: null
  # Tuned with seed 0 over learning_rate=0.01,0.003,0.001,0.0003.
  replay: {learning_rate: 0.003, batch_size: 16, momentum: 0.9}
