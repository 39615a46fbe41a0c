"""A suite of named cases that a model must pass. Opening one does not import PyTorch."""
