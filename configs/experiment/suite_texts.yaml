# @package _global_
# Must-pass texts for DistilBERT. Its methods are suite and best.
defaults:
  - override /method: suite

name: suite_texts
size: 50
layer: [pre_classifier, classifier]
network:
  _target_: experiments.suites.text_classifier
task:
  _target_: experiments.suites.texts
  ordinary: 1000
  seed: ${seed}
sgd: {first: null, second: null, tuned: null, replay: null}
