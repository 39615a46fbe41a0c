# @package _global_
# Every image within a radius of digits that an attack flips. Its method is best.
defaults:
  - override /method: best

name: mnist_balls
size: 30
layer: all
plain: true
network: {_target_: experiments.data.mnist.network}
task:
  _target_: experiments.tasks.mnist_balls
  radius: 0.03
sgd: {first: null, second: null, tuned: null, replay: null}
