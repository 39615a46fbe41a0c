# Fine-tuning with replay, on the samples that ModelRepair has and for the time that it takes.
name: replay_as_long
_target_: experiments.classifiers.replay_as_long
sgd: ${sgd.replay}
seed: ${seed}
