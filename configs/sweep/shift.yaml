# @package _global_
# ModelRepair beside plain fine-tuning, on converged networks. Its constants were chosen on letter with seed 0.
defaults:
  - override /experiment: shift

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      kind: letter,banking77,adult,cnn
      shift: none,inputs,priors,labels
      seed: 0,1,2
      method: model_repair,best_epoch
