# @package _global_
# A whole 5-D property of ACAS Xu, with no reference data. Its method is boxes.
defaults:
  - override /method: boxes

name: acas_boxes
instance: n29p8  # φ8 on N2,9
size: 1
layer: null
time_limit: 300
network:
  _target_: experiments.properties.network
  instance: ${instance}
task:
  _target_: experiments.properties.whole_property
  instance: ${instance}
  seed: ${seed}
sgd: {first: null, second: null, tuned: null, replay: null}
