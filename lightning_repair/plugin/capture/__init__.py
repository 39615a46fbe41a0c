"""A validation step in; its inputs, labels and scores out."""
