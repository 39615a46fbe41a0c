# Plain fine-tuning with Adam on the samples that ModelRepair is fitted to, keeping the best epoch.
name: best_epoch
_target_: experiments.classifiers.fine_tune
learning_rate: 3.0e-4
epochs: 20
batch_size: 64
