# @package _global_
# Fogged digits as points, the task on which APRNN reports.
defaults: [mnist_lines, _self_]

name: mnist_points
plain: true
task:
  _target_: experiments.tasks.mnist_points
sgd:
  tuned: {learning_rate: 0.001}
  replay: {learning_rate: 0.001}
