"""Write a release's samples: `python -m tests.release.write tests/release/samples/COMMIT`, in its checkout.

Samples that are already stored are never written again.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from safetensors.torch import save_file

import lightning_repair as lr
from lightning_repair.cli.arguments import CONFIGS
from lightning_repair.cli.main import main

from . import kit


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


def command(model, inputs, labels):
    torch.onnx.export(model, (inputs,), "net.onnx", dynamo=False, input_names=["x"], dynamic_axes={"x": {0: "n"}})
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
        n: y.detach().clone() for make in (patches, checkpoints, command) for n, y in make(model, inputs, labels)
    }
    save_file({"inputs": inputs, "labels": labels, **outputs}, "expected.safetensors")
    for name, table in (("interface", kit.interface()), ("configs", kit.config_keys(CONFIGS))):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        Path(f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
