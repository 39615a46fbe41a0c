# @package _global_
# Must-pass photos for ResNet-18. Its methods are suite and best.
defaults:
  - override /method: suite

name: suite_photos
size: 50
layer: fc
network:
  _target_: experiments.data.images.resnet
task:
  _target_: experiments.suites.photos
  ordinary: 500
sgd: {first: null, second: null, tuned: null, replay: null}
