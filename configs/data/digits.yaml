# scikit-learn's 8 × 8 digits: clean ones to train on, and fogged ones to repair.
_target_: lightning_repair.cli.digits.Digits
fog: 0.65
batch_size: 64
seed: ${seed}
