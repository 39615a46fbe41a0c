# @package _global_
# The tables of the paper's task 2.
defaults:
  - override /experiment: mnist_lines

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      size: 10,25,50,100
      method: paper,l1,best,ft1,ft2,ft_tuned,replay,mft1,mft2
      layer: fc2,fc3
