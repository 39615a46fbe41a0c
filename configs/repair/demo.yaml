defaults:
  - deploy
  - _self_

norm: l1
solver: cbc
plain: false
