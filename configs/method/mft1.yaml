# The paper's MFT[1].
name: mft1
_target_: experiments.baselines.modified_fine_tune
layer: ${layer}
sgd: ${sgd.first}
time_limit: ${time_limit}
seed: ${seed}
