# @package _global_
# A pretrained timm model gets right every field photo that it got wrong. The paper has no such task.
name: imagenet_field
size: 1000
layer: fc
network:
  _target_: experiments.data.images.resnet
  name: resnet18.a1_in1k
task:
  _target_: experiments.tasks.imagenet_field
  held_out: null
sgd:  # not tuned
  first: {learning_rate: 1.0e-4, batch_size: 2}
  second: {learning_rate: 1.0e-4, batch_size: 16}
  tuned: {learning_rate: 1.0e-4, batch_size: 16, momentum: 0.9}
  replay: {learning_rate: 1.0e-4, batch_size: 16, momentum: 0.9}
