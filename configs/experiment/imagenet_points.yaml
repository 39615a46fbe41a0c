# @package _global_
# Task 1: SqueezeNet labels every one of up to 752 hard photos rightly.
name: imagenet_points
size: 752
layer: conv10
source: auto  # imagenet-a | imagenette; auto takes imagenette if the data folder has it
max_change: 3
time_limit: 3600
network:
  _target_: experiments.data.images.squeezenet
  source: ${source}
task:
  _target_: experiments.tasks.imagenet_points
  source: ${source}
  held_out: null
sgd:
  first: {learning_rate: 1.0e-4, batch_size: 2}
  second: {learning_rate: 1.0e-4, batch_size: 16}
  # Tuned at size=100 over learning_rate=0.001,0.0003,0.0001.
  tuned: {learning_rate: 1.0e-4, batch_size: 16, momentum: 0.9}
  replay: {learning_rate: 3.0e-4, batch_size: 16, momentum: 0.9}
