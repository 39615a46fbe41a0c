# @package _global_
# The comparison with APRNN.
defaults:
  - override /experiment: mnist_points

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: paper,l1,best,ft1,ft2,ft_tuned,replay,mft1,mft2
      layer: fc2,fc3
