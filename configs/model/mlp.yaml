# The demo's network, which is trained on the spot.
network:
  _target_: lightning_repair.cli.digits.network
  hidden: [256]
learning_rate: 0.003
