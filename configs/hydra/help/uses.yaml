app_name: lightning-repair
header: ""
footer: ""
template: |
  lightning-repair changes a trained network's weights a little, so that given inputs provably come out right.

  Watch a demo:
    lightning-repair demo=suite
  Keep cases that must pass, check them in CI, and repair a model to pass them:
    lightning-repair mode=add suite=cases failures=bad.csv
    lightning-repair mode=verify suite=cases model=net.onnx junit=cases.xml
    lightning-repair suite=cases model=net.onnx ordinary=ok.npz [baseline=old.onnx] output=out
  Repair or check one file of failures, with no suite:
    lightning-repair model=net.onnx failures=bad.npz ordinary=ok.npz output=out
    lightning-repair mode=verify model=out/repaired.onnx failures=bad.npz
  Undo what quantisation broke:
    lightning-repair model=int8.onnx baseline=float.onnx ordinary=ok.npz output=out
  Prove a safety property on the whole of its boxes:
    lightning-repair model=net.onnx property=safe.vnnlib output=out
  Edit a language model, from prompts and targets:
    lightning-repair model=openai-community/gpt2 failures=edits.jsonl output=out
  List the layers that can be repaired:
    lightning-repair mode=layers model=net.onnx

  model=      .onnx, .nnet, a save_pretrained folder, a hub name, timm/NAME or torchvision/NAME;
              or .ckpt, .pt, .pth or .safetensors, with model.class=package.Class
  failures=   .npz (labels, with inputs, starts and ends, or vertices), a folder for each class,
              or a table (CSV, Parquet, .xlsx, JSON Lines) of features, texts, prompts or image paths
  property=   a VNN-LIB file; repeat it for several
  keep=       the output folder of an earlier run, whose fixes must still hold
  ordinary=   in-distribution data: half guides the repair, and half measures negative flips
  baseline=   the model in service, against which negative flips are counted and reduced
  similar=    unseen inputs like the failures, to measure generalization
  classes=    a file with one class name a line, in the order of the model's outputs

  Often changed:
    repair.layer=NAME|all    repair.margin=0.05   repair.max_drawdown=0.01   repair.time_limit=600
    repair.plain=true|false  repair.norm=l2       model.winner=smallest      model.export_onnx=true
    repair.distill=true      model.threshold=0.3  repair.max_regressions=0.005
    data.size=[224,224]      data.divide_by=255   data.mean=[...]            data.std=[...]
  Add --cfg job to a command to see all its settings.

  Exit codes: 0 repaired or verified, 2 bad input, 3 infeasible, 4 gave up or undecided,
              5 over a limit on drawdown or negative flips, 6 verification failed, 1 anything else
