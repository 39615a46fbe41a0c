# The paper's FT[1].
name: ft1
_target_: experiments.baselines.fine_tune
sgd: ${sgd.first}
replay: false
time_limit: ${time_limit}
seed: ${seed}
