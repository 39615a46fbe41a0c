"""Patches survive a file, and fit only the weights that they were proved on."""

import io
import json
import struct

import pytest
import safetensors.torch
import torch

import lightning_repair as lr

from .models import make, paper_network


@pytest.fixture(params=["2", "4"])
def repaired(request):
    model, inputs, labels = make("mlp", dtype=torch.float32)
    return model, inputs, lr.repair(model, lr.Points(inputs, lr.Labels(labels)), request.param, solver="highs")


def test_a_patch_gives_the_checked_model_again(repaired, tmp_path):
    model, inputs, result = repaired
    result.patch.save(tmp_path / "é, [1].patch")
    torch.save(result.patch.state(), checkpoint := io.BytesIO())
    checkpoint.seek(0)
    for patch in (
        lr.Patch.load(tmp_path / "é, [1].patch"),
        lr.Patch.from_state(torch.load(checkpoint, weights_only=True)),
    ):
        assert torch.equal(patch.apply(model)(inputs), result.model(inputs))
        assert (patch.is_plain, patch.layer) == (result.layer == "4", result.layer)
        assert patch.proof["specification"] == [{"kind": "Points", "requirement": "Labels", "count": 5}]
    assert len(list(tmp_path.iterdir())) == 1


def test_other_weights_are_refused(repaired):
    model, _, result = repaired
    model[0].bias.data[0] += 1e-6
    assert not result.patch.fits(model)
    with pytest.raises(lr.RepairError, match="proved on other weights"):
        result.patch.apply(model)


def version_one_file(**changes):
    """Format version 1, byte for byte: the paper's point example."""
    metadata = {
        "format": "lightning-repair-patch",
        "format_version": "1",
        "is_plain": "false",
        "layer": '"0.weight"',
        "fingerprint": '"042e40316ceb8aa1482b7b775de1f44a43803e78e8e15e31e6711c11db869569"',
        "before_tail": "false",
        "proof": '{"status": "OPTIMAL"}',
    }
    entry = {"dtype": "F32", "shape": [3, 1], "data_offsets": [0, 12]}
    header = json.dumps({"__metadata__": metadata | changes, "0.weight": entry}).encode()
    return struct.pack("<Q", len(header)) + header + struct.pack("<3f", 0, 0.6, 17 / 15)


def test_format_version_one_opens(tmp_path):
    (tmp_path / "patch").write_bytes(version_one_file())
    outputs = lr.Patch.load(tmp_path / "patch").apply(paper_network())(torch.tensor([[0.5], [1.5]]))
    assert outputs.flatten().tolist() == pytest.approx([-0.8, -0.2], abs=1e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (version_one_file(format_version="2"), "newer lightning-repair"),
        (version_one_file(is_plain="maybe"), "no valid is_plain"),
        (version_one_file()[:-4] + struct.pack("<f", float("nan")), "not finite"),
        (version_one_file()[:-3], "truncated"),
        (b"", "truncated"),
        (safetensors.torch.save({"weight": torch.ones(1)}), "not a lightning-repair patch"),
        (b"\0" * 2000, "over the limit"),
        (None, "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(tmp_path, content, message):
    if content is not None:
        (tmp_path / "patch").write_bytes(content)
    with pytest.raises(lr.RepairError, match=message):
        lr.Patch.load(tmp_path / "patch", max_bytes=1000)


def test_a_model_with_an_empty_buffer_can_be_patched():
    model, x = torch.nn.Sequential(torch.nn.Linear(2, 3)), torch.ones(1, 2)
    model.register_buffer("unused", torch.empty_strided((0,), (0,)))
    wanted = model(x).argmin(1)
    patch = lr.repair(model, lr.Points(x, lr.Labels(wanted))).patch
    assert patch.apply(model)(x).argmax(1) == wanted
