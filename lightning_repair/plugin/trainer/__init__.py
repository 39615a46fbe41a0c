"""The code that depends on Lightning's internals: its two packages, ranks, monitors, checkpoints and loggers."""
