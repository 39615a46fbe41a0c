# Adam on the cases and the labelled training set, until every case passes.
name: adam_replay
_target_: experiments.suites.fine_tune_with_replay
learning_rate: 1.0e-4
steps: 4000
seed: ${seed}
