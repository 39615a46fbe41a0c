# The method as published: a decoupled change of the smallest norm, with no reference inputs.
defaults:
  - deploy
  - _self_

norm: l1+linf
plain: false
reference: false
