# The paper's method: mean plus largest change, decoupled, no reference inputs.
name: paper
_target_: experiments.methods.provable_repair
layer: ${layer}
norm: l1+linf
reference: false
plain: false
solver: auto
max_change: ${max_change}
time_limit: ${time_limit}
progress: false
