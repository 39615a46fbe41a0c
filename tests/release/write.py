"""Write a release's samples: `python -m tests.release.write tests/release/samples/COMMIT`, in its checkout.

Samples that are already stored are never written again.
"""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from safetensors.torch import save_file

import lightning_repair as lr
from lightning_repair.cli.arguments import CONFIGS
from lightning_repair.cli.main import main

from . import kit, problems


def patches(model, inputs, labels):
    points, double = lr.Points(inputs[:4], lr.Labels(labels[:4])), kit.network(torch.float64)
    double.load_state_dict(model.state_dict())
    results = {
        "last": lr.repair(model, points),
        "float64": lr.repair(double, points, norm="linf", solver="highs"),
        "plain_hidden": lr.repair(model, points, "0", norm="l2", plain=True, reference=inputs[8:], keep=inputs[8:10]),
        "decoupled": lr.repair(model, points, "0", norm="l1+linf"),
        "after_tail": lr.repair(model, lr.Points(inputs[:2], lr.Bounds([-0.5, -9, -9])), "0.weight"),
        "segments": lr.repair(model, lr.Segments(inputs[:1], inputs[1:2], lr.Labels(labels[0])), "0"),
        "all_layers": lr.repair(model, points, "all", norm="l2"),
        "boxes": lr.repair(model, lr.Boxes.around(inputs[:1], 0.05, lr.Labels(labels[0])), norm="l2"),
    }
    for name, result in results.items():
        result.patch.save(f"{name}.safetensors")
        yield name, result.model(inputs.double() if name == "float64" else inputs)


def checkpoints(model, inputs, labels):
    data = kit.loader(inputs, labels)
    for name, apply in (("callback", False), ("callback_applied", True)):
        module, callback = kit.Classifier(), lr.RepairCallback(apply=apply)
        module.net.load_state_dict(model.state_dict())
        (trainer := kit.trainer(callback)).fit(module, data, data)
        trainer.save_checkpoint(f"{name}.ckpt")
        Path(f"{name}.json").write_text(json.dumps(callback.metrics) + "\n")
        yield name, callback.result.model(inputs)
    patch = lr.Patch.load("decoupled.safetensors")
    module = lr.RepairableModule(model, patch=patch, serve="repaired")
    (trainer := kit.trainer()).validate(module, data, verbose=False)
    trainer.save_checkpoint("wrapper.ckpt")
    yield "wrapper", module(inputs)


def model_repair(model, inputs, labels):
    many = 2 * torch.randn(400, 4)
    data = kit.loader(many, (model(many) + torch.tensor([0.3, 0, 0])).argmax(1))
    module, callback = kit.Classifier(), lr.ModelRepair(dirpath="scratch")
    module.net.load_state_dict(model.state_dict())
    (trainer := kit.trainer(callback)).fit(module, kit.loader(inputs, labels), data)
    trainer.save_checkpoint("model_repair.ckpt")
    callback.patch_path.rename("model_repair.safetensors")
    shutil.rmtree("scratch")
    Path("model_repair.json").write_text(json.dumps(callback.metrics) + "\n")
    yield "model_repair", callback.result.model(inputs)


def other_commands():
    """Runs whose `repair_set/` holds values, multilabel targets, feature names and a property."""
    Path("values.csv").write_text("a,b,c,d,y0,y1,y2\n1,2,3,4,-1,-2,-3\n0,1,0,1,-2,-1,-3\n")
    Path("multilabel.csv").write_text("a,b,c,d,y0,y1,y2\n1,2,3,4,1,0,1\n0,1,0,1,0,1,1\n")
    declared = [f"(declare-const {kind}_{i} Real)" for kind, count in (("X", 4), ("Y", 3)) for i in range(count)]
    box = [f"(assert (>= X_{i} 1))(assert (<= X_{i} 1.1))" for i in range(4)]
    Path("safe.vnnlib").write_text("\n".join([*declared, *box, "(assert (<= Y_0 2))\n"]))
    runs = {
        "values": "failures=values.csv data.label_column=[y0,y1,y2] data.tolerance=0.1",
        "multilabel": "failures=multilabel.csv data.label_column=[y0,y1,y2]",
        "property": "property=safe.vnnlib",
    }
    for name, arguments in runs.items():
        assert main(["model=scores.onnx", *arguments.split(), f"output=command_{name}", "logger=none"]) == 0
        Path(f"command_{name}/report.html").unlink()


def command(model, inputs, labels):
    for module, path in ((model, "net.onnx"), (model[:3], "scores.onnx")):
        torch.onnx.export(module, (inputs,), path, dynamo=False, input_names=["x"], dynamic_axes={"x": {0: "n"}})
    other_commands()
    np.savez("bad.npz", inputs=inputs[:4].numpy(), labels=labels[:4].numpy())
    assert main(["model=net.onnx", "failures=bad.npz", "output=command", "logger=none"]) == 0
    Path("command/report.html").unlink()  # nothing reads it back
    yield (
        "command",
        torch.from_numpy(onnxruntime.InferenceSession("command/repaired.onnx").run(None, {"x": inputs.numpy()})[0]),
    )


def write(folder):
    folder.mkdir(parents=True)
    os.chdir(folder)
    torch.manual_seed(0)
    model, inputs = kit.network(), 2 * torch.randn(48, 4)
    labels = torch.cat([model(inputs[:4]).argmin(1), model(inputs[4:]).argmax(1)])
    save_file(model.state_dict(), "weights.safetensors")
    outputs = {
        n: y.detach().clone()
        for make in (patches, checkpoints, model_repair, command)
        for n, y in make(model, inputs, labels)
    }
    save_file({"inputs": inputs, "labels": labels, **outputs}, "expected.safetensors")
    tables = {"interface": kit.interface(), "configs": kit.config_keys(CONFIGS), "outcomes": problems.outcomes()}
    for name, table in tables.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        Path(f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
