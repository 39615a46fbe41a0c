"""Sound bounds on a model's outputs over boxes, and the search that splits a box until they decide it."""
