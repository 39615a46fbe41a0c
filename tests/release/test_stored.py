"""What a release saved opens whole, and gives the outputs that it gave then."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from safetensors.torch import load_file

import lightning_repair as lr
from lightning_repair.cli.main import main

from . import kit, problems

RELEASES = sorted((Path(__file__).parent / "samples").iterdir())
LATER = [folder for folder in RELEASES if folder.name != "7f058eb"]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
since_088c94a = pytest.mark.parametrize("release", LATER, ids=lambda folder: folder.name)
PATCHES = [path for folder in RELEASES for path in sorted(folder.glob("*.safetensors"))]
PATCHES = [path for path in PATCHES if path.stem not in ("weights", "expected", "model_repair")]


@pytest.fixture
def expected(release):
    return load_file(release / "expected.safetensors")


def original(release, dtype=torch.float32):
    model = kit.network(dtype)
    model.load_state_dict(load_file(release / "weights.safetensors"))
    return model


def assert_gives(model, expected, name):
    outputs = model(expected["inputs"].to(expected[name].dtype))
    torch.testing.assert_close(outputs, expected[name], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("release", "kind"), [(path.parent, path.stem) for path in PATCHES], ids=lambda v: Path(v).name
)
def test_a_patch_gives_the_same_outputs_and_survives_saving_again(release, expected, kind, tmp_path):
    patch = lr.Patch.load(release / f"{kind}.safetensors")
    patch.save(tmp_path / "again.safetensors")
    again = lr.Patch.load(tmp_path / "again.safetensors")
    for each in (patch, again):
        assert_gives(each.apply(original(release, expected[kind].dtype)), expected, kind)
    assert again.proof == patch.proof
    assert patch.proof["objective"] > 0


@each_release
def test_a_callbacks_checkpoint_restores_its_result_and_metrics(release, expected):
    path, callback = release / "callback.ckpt", lr.RepairCallback()
    data = kit.loader(expected["inputs"], expected["labels"])
    assert callback.state_key in torch.load(path, weights_only=True)["callbacks"]
    kit.trainer(callback).fit(kit.Classifier(), data, data, ckpt_path=path)  # no epoch is left to run
    assert callback.metrics.items() >= json.loads((release / "callback.json").read_text()).items()
    assert callback.result.status is lr.Status.OPTIMAL
    assert_gives(callback.result.model, expected, "callback")


@each_release
def test_training_resumes_with_the_applied_fixes_kept(release, expected):
    path, inputs, labels = release / "callback_applied.ckpt", expected["inputs"], expected["labels"]
    module = kit.Classifier.load_from_checkpoint(path).eval()
    assert_gives(module, expected, "callback_applied")
    fixed = (module(inputs).argmax(1) == labels) & (original(release)(inputs).argmax(1) != labels)
    assert fixed.any()

    # The fixed inputs are no longer in the data, so only the checkpoint can tell of them.
    module, callback = kit.Classifier(), lr.RepairCallback(apply=True)
    data = kit.loader(inputs[4:12], (labels[4:12] + 1) % 3)
    kit.trainer(callback, epochs=2).fit(module, data, data, ckpt_path=path)
    assert callback.metrics["repair/earlier_fixes"] >= fixed.sum()
    assert module(inputs[fixed]).argmax(1).equal(labels[fixed])


@each_release
def test_a_wrappers_checkpoint_serves_its_patch(release, expected):
    module = lr.RepairableModule.load_from_checkpoint(release / "wrapper.ckpt", model=kit.network()).eval()
    assert not module.patch.is_plain
    assert_gives(module, expected, "wrapper")


def run_onnx(path, inputs):
    return torch.from_numpy(onnxruntime.InferenceSession(path).run(None, {"x": inputs.numpy()})[0])


@each_release
@pytest.mark.parametrize(
    "arguments", ["model=command/repaired.onnx keep=command", "model=net.onnx patch=command/patch.safetensors"]
)
def test_a_commands_folder_verifies_and_keeps_its_fixes(release, expected, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    inputs, labels = expected["inputs"], expected["labels"]
    assert_gives(lambda x: run_onnx("command/repaired.onnx", x), expected, "command")
    assert main(["mode=verify", "model=net.onnx", "patch=command/patch.safetensors"]) == 0

    wanted = torch.cat([labels[:4], (labels[4:6] + 1) % 3])
    np.savez("new.npz", inputs=inputs[4:6].numpy(), labels=wanted[4:].numpy())
    assert main([*arguments.split(), "failures=new.npz", "output=next"]) == 0
    assert run_onnx("next/repaired.onnx", inputs[:6]).argmax(1).equal(wanted)
    before, after = (json.loads(Path(folder, "metrics.json").read_text()) for folder in ("command", "next"))
    assert before.keys() <= after.keys()


@since_088c94a
def test_model_repairs_patch_and_checkpoint_give_its_repair(release, expected):
    path, callback = release / "model_repair.ckpt", lr.ModelRepair()
    module = kit.Classifier.load_from_checkpoint(path).eval()
    assert_gives(lr.Patch.load(release / "model_repair.safetensors").apply(module), expected, "model_repair")

    data = kit.loader(expected["inputs"], expected["labels"])
    assert callback.state_key in torch.load(path, weights_only=True)["callbacks"]
    kit.trainer(callback).fit(kit.Classifier(), data, data, ckpt_path=path)  # no epoch is left to run
    assert callback.metrics.items() >= json.loads((release / "model_repair.json").read_text()).items()
    assert_gives(callback.result.model, expected, "model_repair")


@since_088c94a
@pytest.mark.parametrize("kind", ["values", "multilabel", "property"])
def test_each_kind_of_stored_repair_set_still_tells_the_two_models_apart(release, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    assert main(["mode=verify", f"model=command_{kind}/repaired.onnx", f"keep=command_{kind}"]) == 0
    assert main(["mode=verify", "model=scores.onnx", f"keep=command_{kind}"]) == 6


@since_088c94a
def test_statuses_and_optimal_objectives_stay(release):
    recorded, now = json.loads((release / "outcomes.json").read_text()), problems.outcomes()
    for name, (status, objective) in recorded.items():
        assert now[name][0] == status, name
        assert objective is None or now[name][1] == pytest.approx(objective, rel=1e-3), name
