"""How fast repair is, against the paper's algorithm taken literally and against a forward pass."""
