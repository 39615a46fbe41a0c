# ModelRepair(), under validate.
name: model_repair
_target_: experiments.classifiers.callback
gradual: true
