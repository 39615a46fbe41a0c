# @package _global_
# 100 fogged digits in all layers together, beside fine-tuning with replay.
defaults:
  - override /experiment: mnist_points

layer: all
margin: 2.0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: best,replay
      fold: 0,1,2,3,4
