# Our best setting: the change that moves the outputs on reference inputs least.
defaults: [paper, _self_]

name: best
norm: l2
reference: true
plain: ${plain}
max_change: null
