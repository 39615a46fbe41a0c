# @package _global_
# Suite.repair beside fine-tuning with replay. Its constants were chosen on letter and adult, with seed 0.
defaults:
  - override /experiment: suites

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: letter,banking77,adult,cnn
      seed: 0,1,2
      method: suite,adam_replay,best
