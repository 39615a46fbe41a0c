# @package _global_
# Suite.repair with no cases, against the previous model. Its constants were chosen on letter and adult.
defaults:
  - override /experiment: suites

previous: true
size: 0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: letter,banking77,adult,cnn
      seed: 0,1,2
