"""Every ONNX and .nnet file in the benchmark data loads and is repaired."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_repair import files
from lightning_repair.files.onnx.file import OnnxFile

from .helpers import changed_tensors, run_nnet, run_onnx, save_data, wins

DATA = Path(os.environ.get("LIGHTNING_REPAIR_DATA") or "absent")


def found(suffix):
    paths = sorted(DATA.rglob(f"*{suffix}"))
    marks = {path: [pytest.mark.slow] * (path.stat().st_size > 2**22) for path in paths}
    return [pytest.param(path, id=path.name, marks=marks[path]) for path in paths]


@pytest.mark.parametrize("path", found(".onnx"))
def test_onnx_file_agrees_with_onnxruntime_and_is_repaired(command, path):
    file = OnnxFile(path)
    inputs, labels = save_data(path, "bad.npz", 3, wrong=True, shape=file.sample_shape)
    expected = run_onnx(path, inputs)
    actual = file.module()(torch.from_numpy(inputs)).detach().numpy()
    np.testing.assert_allclose(actual, expected, atol=1e-4 * np.abs(expected).max())
    assert not file.module().unbatched_steps
    assert not wins(expected, labels).any()

    assert command([f"model={path}"], "failures=bad.npz output=out").code == 0
    assert wins(run_onnx("out/repaired.onnx", inputs), labels).all()
    assert 1 <= len(changed_tensors(path, "out/repaired.onnx")) <= 2


@pytest.mark.parametrize("path", found(".nnet"))
def test_nnet_file_is_repaired(command, path):
    network = files.read_nnet(path)
    inputs = np.random.default_rng(0).uniform(network.minimums, network.maximums, (3, len(network.means)))
    labels = run_nnet(path.read_text(), inputs).argsort(1)[:, 1]
    np.savez("bad.npz", inputs=inputs, labels=labels)
    assert command([f"model={path}"], "failures=bad.npz model.winner=smallest repair.margin=1e-3 output=out").code == 0
    assert wins(-run_nnet(Path("out/repaired.nnet").read_text(), inputs), labels).all()


def test_acas_xu_is_the_same_network_in_both_formats(data_dir):
    path, inputs = data_dir / "acasxu/ACASXU_run2a_2_9_batch_2000.nnet", torch.linspace(-0.5, 0.5, 40).reshape(8, 5)
    expected = run_onnx(path.with_suffix(".onnx"), inputs.numpy()[:, None, None])
    np.testing.assert_allclose(files.load_model(path)(inputs).detach(), expected, atol=1e-6)


@pytest.mark.slow
def test_resnet_is_repaired_from_a_folder_of_photos(command, data_dir):
    photos = data_dir / "imagenet"
    sets = {"failures": "field", "reference": "reference", "ordinary": "drawdown"}
    run = command("model=timm/resnet18.a1_in1k output=out", [f"{key}={photos / name}" for key, name in sets.items()])
    assert run.code == 0
    assert run.metrics()["repair/failures"] > 100
    assert run.metrics()["repair/efficacy"] == 1
    assert run.metrics()["repair/regressions"] <= 0.005
    verify = "mode=verify model=out/repaired.safetensors model.class=timm/resnet18.a1_in1k"
    assert command(verify, [f"failures={photos / 'field'}"]).code == 0
