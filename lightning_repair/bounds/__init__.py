"""Sound bounds on a model's outputs over boxes (CROWN), with branch and bound and a PGD attack."""
