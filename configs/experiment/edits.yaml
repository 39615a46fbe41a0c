# @package _global_
# CounterFact's edits of GPT-2. Its methods are best, ft_layer and unchanged.
name: edits
size: 100
layer: transformer.h.1.mlp.c_proj
margin: 2.0
plain: true
time_limit: 3600
network:
  _target_: experiments.data.text.language_model
  name: openai-community/gpt2
task:
  _target_: experiments.edits.counterfact
  prefixes: 1
  reference_tokens: 2048
  look_alikes: 256
  measured_tokens: 2048
sgd: {first: null, second: null, tuned: null, replay: null}
