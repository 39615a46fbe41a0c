# @package _global_
# Task 3: N2,9 advises "clear of conflict" or "weak left" on every point of ten slices.
name: acas_xu
size: 10
layer: fc7
margin: 1.0e-4
time_limit: 120
network: {_target_: experiments.data.acas.network}
task:
  _target_: experiments.tasks.acas_xu
  samples: 100_000
  seed: ${seed}
sgd:  # the paper gives one setting; the second is ten times slower
  first: {learning_rate: 0.001, batch_size: 16, momentum: 0.9}
  second: {learning_rate: 0.0001, batch_size: 16, momentum: 0.9}
  # Tuned over learning_rate=1e-5,1e-6,1e-7, by the share of advisories changed.
  tuned: {learning_rate: 1.0e-5, batch_size: 256, momentum: 0.9, temperature: 0.001}
  replay: {learning_rate: 1.0e-7, batch_size: 256, momentum: 0.9, temperature: 0.001}
