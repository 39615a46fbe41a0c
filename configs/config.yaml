# The lightning-repair command. These defaults run the demo. model=PATH selects data=files and repair=deploy,
# or repair=suite if suite= or baseline= is given.
defaults:
  - _self_
  - model: mlp
  - data: digits
  - repair: demo
  - trainer: cpu
  - logger: csv
  - override hydra/help: uses
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

mode: repair     # repair, verify, add or layers
demo: callback   # with no model=: callback shows RepairCallback, and suite shows a suite of cases
output: null     # a new or empty folder; by default outputs/DATE-TIME, and none for verify
seed: 0

suite: null      # a folder of cases that must pass; mode=add puts failures= into it
failures: []     # labelled inputs that must pass; repeat the argument for several files
property: []     # a VNN-LIB file that must hold; repeat the argument for several
ordinary: null   # labelled in-distribution data, split into a reference set and a held-out set
reference: null  # in-distribution inputs that only guide the repair; all of `ordinary` is then held out
similar: null    # unseen inputs like the failures, which measure generalization
classes: null    # a file, list or mapping that gives class names their outputs
keep: []         # an earlier run's output folder, or its failures, which must stay fixed
patch: null      # an earlier run's patch for this model: verify applies it, and repair keeps its fixes
baseline: null   # the model in service: negative flips are counted against it, and a repair reduces them

junit: null      # for verify: a JUnit XML file to write, with one test for each case
tags: []         # for add: tags for the new cases
note: null       # for add: a note on the new cases

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: .
  job:
    chdir: false
