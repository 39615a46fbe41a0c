# The defaults of Suite.repair, which suite= and baseline= select: the fewest negative flips, not the smallest change.
defaults:
  - deploy
  - _self_

margin: null        # follows the model's median logit margin
distill: true
