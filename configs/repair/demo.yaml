defaults:
  - deploy
  - _self_

norm: l1
solver: auto  # CBC, or HiGHS where CBC cannot start
plain: false
