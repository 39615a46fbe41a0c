# @package _global_
# Task 2: every image between a clean digit and its fogged twin keeps its label.
name: mnist_lines
size: 100
layer: fc2
fold: 0
time_limit: 60
network: {_target_: experiments.data.mnist.network}
task:
  _target_: experiments.tasks.mnist_lines
  fold: ${fold}
sgd:
  first: {learning_rate: 0.05, batch_size: 16, momentum: 0.9}
  second: {learning_rate: 0.01, batch_size: 16, momentum: 0.9}
  tuned: {learning_rate: 3.0e-5, batch_size: 16, momentum: 0.9}
  replay: {learning_rate: 3.0e-5, batch_size: 16, momentum: 0.9}
