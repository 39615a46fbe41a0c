"""Everything that knows Lightning's insides: its two packages, ranks, monitors, checkpoints and loggers."""
