# @package _global_
# Edits of a language model, beside fine-tuning of the same layer.
defaults:
  - override /experiment: edits

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      size: 10,100
      method: unchanged,best,ft_layer
