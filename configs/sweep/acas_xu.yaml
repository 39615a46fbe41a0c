# @package _global_
# The paper's task 3, on every layer.
defaults:
  - override /experiment: acas_xu

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: paper,l1,best,ft1,ft2,ft_tuned,replay,mft1,mft2
      layer: fc7,fc6,fc5,fc4,fc3,fc2,fc1
