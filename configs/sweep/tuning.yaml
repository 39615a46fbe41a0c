# @package _global_
# Learning rates for the baselines of any experiment, measured on data other than the reported sets.
tuning: true
learning_rate: ???
sgd:
  tuned: {learning_rate: "${learning_rate}"}
  replay: {learning_rate: "${learning_rate}"}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: ft_tuned,replay
      learning_rate: 0.01,0.003,0.001,0.0003,0.0001,0.00003
