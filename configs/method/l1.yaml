# The paper's method with the sparsest of the norms.
defaults: [paper, _self_]

name: l1
norm: l1
