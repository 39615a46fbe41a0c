"""The linear regions of a model on segments and polygons (as in SyReNN), whose vertices are the paper's key points."""
