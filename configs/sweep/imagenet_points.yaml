# @package _global_
# The tables and plots of the paper's task 1.
defaults:
  - override /experiment: imagenet_points

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      size: 100,200,400,752
      method: paper,best,ft1,ft2,ft_tuned,replay,mft1,mft2
      layer: conv10,fire9,fire8,fire7,fire6,fire5,fire4,fire3,fire2,conv1
