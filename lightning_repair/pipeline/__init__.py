"""Sets in; a repair and its figures out. Nothing here knows a Trainer."""
