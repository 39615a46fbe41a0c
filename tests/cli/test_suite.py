"""`mode=add`, the gate, and repairs with `suite=` or `baseline=`. onnxruntime checks what is written."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import onnx
import pytest
import torch
from onnxruntime.quantization import quantize_dynamic

import lightning_repair as lr

from ..files.helpers import node, run_onnx, save_graph, save_mlp, weights, wins
from .test_command import listed

GATE = "mode=verify suite=cases junit=cases.xml classes=[c,d,e]"
NO_TORCH = """
import sys
from lightning_repair.cli.main import main

def loaded():
    return {"torch", "pytorch_lightning", "lightning", "hydra"} & sys.modules.keys()

assert main(["repair.margni=1"]) == 2
try:
    main(["--help"])
except SystemExit:
    assert not loaded(), loaded()
assert main(sys.argv[1:]) == 6
assert loaded() == {"hydra"}, loaded()
"""


def junit():
    """The failure message of each test case, or None if it passed."""
    cases = ElementTree.parse("cases.xml").iter("testcase")
    return {case.get("name"): next((fault.get("message") for fault in case.iter("failure")), None) for case in cases}


@pytest.fixture
def suite(command, failures):
    """A suite from a table with ids and class names. Its last case passes already."""
    inputs, labels = failures
    labels = np.append(labels[:3], run_onnx("net.onnx", inputs[3:]).argmax(1))
    rows = [
        [f"<T-{n}>", *map(str, row), "cde"[label]] for n, (row, label) in enumerate(zip(inputs, labels, strict=True))
    ]
    Path("bad.csv").write_text("\n".join(map(",".join, [["id", *"pqrs", "label"], *rows])))
    assert command("mode=add suite=cases failures=bad.csv classes=[c,d,e] tags=[café]", ["note=a, b"]).code == 0
    return inputs, labels


def test_cases_are_added_once_and_a_conflict_adds_nothing(command, refused, suite):
    assert command("mode=add suite=cases failures=bad.csv").code == 0
    stored = lr.Suite("cases")
    assert stored.ids == ("<T-0>", "<T-1>", "<T-2>", "<T-3>")
    assert (stored.cases[0].tags, stored.cases[0].note) == (("café",), "a, b")
    header, first, *_ = Path("bad.csv").read_text().split("\n")
    Path("other.csv").write_text(f"{header}\n{first.replace('T-0', 'T-9')[:-1]}{'cde'[suite[1][0] - 1]}")
    refused("<T-0>", "mode=add suite=cases failures=other.csv classes=[c,d,e]")


def test_the_gate_fails_by_id_until_the_model_is_repaired(command, suite):
    inputs, labels = suite
    assert command(GATE, "model=net.onnx").code == 6
    quick, said = junit(), run_onnx("net.onnx", inputs).argmax(1)
    assert command("mode=verify suite=cases classes=[c,d,e] model=net.onnx output=v junit=v/j.xml").code == 6
    Path("v/j.xml").replace("cases.xml")
    for found in (quick, junit()):
        assert [message is None for message in found.values()] == [False, False, False, True]
        assert found["<T-0>"].index(f" {'cde'[labels[0]]},") < found["<T-0>"].rindex(f" {'cde'[said[0]]}")

    assert command("suite=cases model=net.onnx ordinary=ok.npz output=out").code == 0
    assert wins(run_onnx("out/repaired.onnx", inputs), labels).all()
    page = Path("out/report.html").read_text("utf-8")
    assert all(text in page for text in ("café", "&lt;T-0&gt;"))
    assert command(GATE, "model=out/repaired.onnx").code == 0
    assert not any(junit().values())


def test_help_and_the_gate_import_neither_torch_nor_lightning(suite):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    arguments = [sys.executable, "-c", NO_TORCH, *GATE.split(), "model=net.onnx"]
    done = subprocess.run(arguments, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "<T-1>" in done.stdout


def test_bounds_and_boxes_from_python_are_checked_and_repaired(command, refused, failures):
    suite, inputs = lr.Suite("cases"), torch.from_numpy(failures[0])
    suite.add(inputs[:1], lr.Bounds(upper=-9.0), ids=["low"])
    suite.add(lr.Boxes(inputs[1:2], inputs[1:2] + 0.01, lr.Labels(failures[1][1:2])), ids=["box"])
    assert command(GATE, "model=net.onnx").code == 6
    assert all(junit().values())
    assert command("suite=cases model=net.onnx repair.distill=false output=out").code == 0
    assert run_onnx("out/repaired.onnx", failures[0][:1]).max() <= -9 + 1e-3
    assert wins(run_onnx("out/repaired.onnx", failures[0][1:2] + 0.005), failures[1][1:2]).all()
    refused("suite=", "model=out/repaired.onnx failures=bad.npz keep=out")


@pytest.mark.parametrize("kind", ["a regressor", "whole numbers"])
def test_the_gate_refuses_cases_that_the_model_cannot_be_given(command, refused, kind):
    nodes = [node("Cast", ["x"], ["f"], to=onnx.TensorProto.FLOAT), node("MatMul", ["f", "w"], ["y"])]
    save_graph("net.onnx", nodes, {"w": np.float32([[1], [0]])}, ["n", 2], ["n", 1])
    model = onnx.load("net.onnx")
    if kind == "a regressor":
        model.producer_name = "skl2onnx"
        model.graph.output[0].name = model.graph.node[-1].output[0] = "variable"
    else:
        model.graph.input[0].type.tensor_type.elem_type = onnx.TensorProto.INT64
    onnx.save(model, "net.onnx")
    lr.Suite("cases").add(np.float32([[2.5, 0], [-3, 0]]), [1, 0])
    refused("regression" if kind == "a regressor" else kind, "mode=verify model=net.onnx suite=cases")


def test_a_baseline_alone_is_repaired_toward_and_the_flips_are_true(command, failures):
    save_mlp("new.onnx", last_bias=np.float32([3, 0, 0]))
    quantize_dynamic("net.onnx", "old.onnx")  # The model in service need not convert to PyTorch.
    inputs = np.load("ok.npz")["inputs"]
    np.savez("ok.npz", inputs=inputs, labels=run_onnx("old.onnx", inputs).argmax(1))
    run = command("model=new.onnx baseline=old.onnx ordinary=ok.npz output=out")
    assert run.code == 0
    data, held = np.load("ok.npz"), listed("drawdown")
    before, after = (
        1 - wins(run_onnx(model, data["inputs"][held]), data["labels"][held]).mean()
        for model in ("new.onnx", "out/repaired.onnx")
    )
    assert after < before
    assert run.metrics()["repair/regressions_before"] == pytest.approx(before)
    assert run.metrics()["repair/regressions"] == pytest.approx(after)


def test_a_baseline_with_its_classes_in_another_order_is_refused(refused, failures):
    for name, labels in (("old.onnx", ["a", "b", "c"]), ("new.onnx", ["c", "b", "a"])):
        model = onnx.load("net.onnx")
        model.graph.node.extend(
            [node("ArgMax", ["y"], ["top"], axis=1, keepdims=0), node("Gather", ["names", "top"], ["label"])]
        )
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.array(labels, dtype=object), "names"))
        model.graph.output.insert(0, onnx.helper.make_tensor_value_info("label", onnx.TensorProto.STRING, ["n"]))
        onnx.save(model, name)
    refused("order of classes", "mode=verify model=new.onnx baseline=old.onnx failures=bad.npz")


def test_gains_do_not_hide_negative_flips(command, failures):
    save_mlp("new.onnx", last_bias=np.float32([3, 0, 0]))
    inputs = weights(400, 4)
    old, new = (run_onnx(model, inputs).argmax(1) for model in ("net.onnx", "new.onnx"))
    np.savez("ok.npz", inputs=inputs[1:], labels=np.where(np.arange(400) % 4, new, old)[1:])
    np.savez("good.npz", inputs=inputs[:1], labels=new[:1])
    gate = "mode=verify model=new.onnx baseline=net.onnx failures=good.npz ordinary=ok.npz"
    assert command(gate, "repair.max_drawdown=0").code == 0
    assert command(gate, "repair.max_regressions=0").code == 5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("mode=verify model=net.onnx suite=mistyped", "mistyped"),
        ("model=net.onnx suite=cases repair.norm=l1", "repair.distill=false"),
        ("model=net.onnx suite=cases junit=cases.xml", "mode=verify"),
        ("model=net.onnx baseline=net.onnx", "ordinary="),
        ("mode=add failures=bad.npz", "suite="),
        ("mode=add suite=cases failures=bad.npz data.divide_by=255", "data.divide_by"),
    ],
)
def test_settings_that_do_not_fit_are_refused(refused, failures, arguments, cause):
    refused(cause, arguments)
