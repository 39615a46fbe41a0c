# @package _global_
# ModelRepair on classifiers whose seeds had no part in choosing its constants, beside fine-tuning.
defaults:
  - override /experiment: classifiers

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      kind: mlp,cnn,transformer
      noise: 0.0,0.03
      seed: 11,12,13
      method: model_repair,best_epoch
