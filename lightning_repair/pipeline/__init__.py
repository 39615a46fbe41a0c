"""From captured validation samples to a repair and its metrics. Nothing here knows a Trainer."""
