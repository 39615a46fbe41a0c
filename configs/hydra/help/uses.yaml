app_name: lightning-repair
header: ""
footer: ""
template: |
  lightning-repair changes a trained network's weights a little, so that given inputs provably come out right.

  Watch a demo:
    lightning-repair output=out
  Repair a deployed model, and write it with a report:
    lightning-repair model=net.onnx failures=bad.npz ordinary=ok.npz output=out
  Repair new failures and keep an earlier run's fixes:
    lightning-repair model=out/repaired.onnx failures=new.npz keep=out ordinary=ok.npz output=out2
  Prove a safety property on the whole of its boxes:
    lightning-repair model=net.onnx property=safe.vnnlib output=out
  Edit a language model, from prompts and targets:
    lightning-repair model=openai-community/gpt2 failures=edits.jsonl output=out
  Check any model, as a release gate:
    lightning-repair mode=verify model=out/repaired.onnx failures=bad.npz
  List the layers that can be repaired:
    lightning-repair mode=layers model=net.onnx

  model=      .onnx, .nnet, a save_pretrained folder, a hub name, timm/NAME or torchvision/NAME;
              or .ckpt, .pt, .pth or .safetensors, with model.class=package.Class
  failures=   .npz (labels, with inputs, starts and ends, or vertices), a folder for each class,
              or a table (CSV, Parquet, .xlsx, JSON Lines) of features, texts, prompts or image paths
  property=   a VNN-LIB file; repeat it for several
  ordinary=   everyday data: half shapes the repair, and half measures drawdown
  similar=    unseen inputs like the failures, to measure generalization
  classes=    a file with one class name a line, in the order of the model's outputs

  Often changed:
    repair.layer=NAME|all    repair.margin=0.05   repair.max_drawdown=0.01   repair.time_limit=600
    repair.plain=true|false  repair.norm=l2       model.winner=smallest      model.export_onnx=true
    data.size=[224,224]      data.divide_by=255   data.mean=[...]            data.std=[...]
  Add --cfg job to a command to see all its settings.

  Exit codes: 0 repaired or verified, 2 bad input, 3 infeasible, 4 gave up or undecided,
              5 too much drawdown, 6 verification failed, 1 anything else
