# What the command does with property=: l2, and a reference that is sampled around the boxes.
defaults: [best, _self_]

name: boxes
reference: false
plain: true
