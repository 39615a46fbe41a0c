# For language models: Adam on the layer that the repair changes, until the same specification holds.
name: ft_layer
_target_: experiments.edits.fine_tune_layer
layer: ${layer}
learning_rate: 1.0e-3
time_limit: ${time_limit}
seed: ${seed}
