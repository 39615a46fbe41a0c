layer: null         # a name, a list of names, all, auto, or null for the last layer
norm: l2            # l2, l1, linf or l1+linf
solver: auto        # auto, cbc or highs; l2 has its own
margin: 0.05        # the logit margin of each label; in regression, the fraction of the tolerance that is left unused
property_margin: null  # the same for property=; by default it follows the scale of the outputs
plain: auto         # true: ordinary weights; false: decoupled; auto: decoupled only if ordinary weights are not found
reference: true     # weigh the change by its effect on ordinary inputs
distill: false      # minimise the real change in the outputs; a null layer or margin is then chosen for you
max_change: null    # the most that one weight may move
max_drawdown: null  # the most accuracy that may be lost on held-out ordinary data, from 0 to 1
max_regressions: null  # the most negative flips on that data, from 0 to 1
time_limit: 3600    # seconds
