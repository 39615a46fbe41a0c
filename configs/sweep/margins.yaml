# @package _global_
# How the margin trades drawdown for generalization.
defaults:
  - override /experiment: mnist_lines

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: best
      layer: fc1,fc2,fc3
      plain: false,true
      margin: 0.05,0.5,1,2
      fold: 0,1,2,3,4
