# RepairCallback() with its defaults, under validate.
name: callback
_target_: experiments.classifiers.callback
gradual: false
