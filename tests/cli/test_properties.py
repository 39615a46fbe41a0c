"""`property=`, checked by onnxruntime."""

import re
from pathlib import Path

import numpy as np
import pytest

import lightning_repair as lr

from ..files.helpers import NNET, node, run_onnx, save_data, save_graph, wins

INSIDE = np.random.default_rng(0).uniform(2, 3, (300, 4)).astype(np.float32)


def save_property(path, unsafe, low=2, high=3, inputs=4, outputs=3):
    names = [*(f"X_{i}" for i in range(inputs)), *(f"Y_{i}" for i in range(outputs))]
    lines = [f"(declare-const {name} Real)" for name in names]
    lines += [f"(assert (and (>= X_{i} {low}) (<= X_{i} {high})))" for i in range(inputs)]
    Path(path).write_text("\n".join([*lines, f"(assert {unsafe})"]))


@pytest.fixture
def broken(command, failures):
    """Writes a property that forbids the class that wins at the box's centre, and gives that class."""
    winner = int(run_onnx("net.onnx", np.full((1, 4), 2.5, np.float32)).argmax())
    save_property("safe.vnnlib", f"(and {' '.join(f'(>= Y_{winner} Y_{i})' for i in range(3) if i != winner)})")
    return winner


def test_a_counterexample_is_written_for_the_competition(command, broken):
    assert command("mode=verify model=net.onnx property=safe.vnnlib output=out").code == 6
    text = Path("out/counterexample.txt").read_text()
    inputs, outputs = (np.array(re.findall(rf"\({kind}_\d (\S+?)\)", text), np.float32) for kind in "XY")
    assert text.startswith("sat\n((X_0 ")
    assert ((inputs >= 2) & (inputs <= 3)).all()
    np.testing.assert_allclose(run_onnx("net.onnx", inputs[None])[0], outputs, rtol=1e-5)
    assert outputs.argmax() == broken


def test_a_property_is_repaired_beside_failures_and_kept_later(command, broken, failures):
    run = command("model=net.onnx property=safe.vnnlib failures=bad.npz ordinary=ok.npz output=out")
    assert run.code == 0
    assert wins(run_onnx("out/repaired.onnx", failures[0]), failures[1]).all()
    assert run.metrics()["repair/decisions_changed_inside"] > 0
    assert "data:image/" in Path("out/report.html").read_text("utf-8")
    assert command("mode=verify model=out/repaired.onnx property=safe.vnnlib").code == 0

    save_data("out/repaired.onnx", "new.npz", 2, wrong=True, seed=5)
    assert command("model=out/repaired.onnx failures=new.npz keep=out output=out2").code == 0
    assert Path("out2/repair_set/safe.vnnlib").is_file()
    for folder in ("out", "out2"):
        assert (run_onnx(f"{folder}/repaired.onnx", INSIDE).argmax(1) != broken).all()


@pytest.mark.parametrize("earlier", ["keep=out", "keep=out/repair_set", "failures=out"])
def test_a_stored_property_is_checked_however_its_run_is_named(command, broken, earlier):
    Path("out/repair_set").mkdir(parents=True)
    Path("safe.vnnlib").rename("out/repair_set/safe.vnnlib")
    Path("ok.npz").rename("out/repair_set/part-0.npz")
    assert command("mode=verify model=net.onnx", earlier).code == 6


def test_a_property_is_added_to_a_suite_for_a_model(command, refused, broken):
    refused("model=", "mode=add suite=cases property=safe.vnnlib")
    save_property("true.vnnlib", "(>= Y_0 1e6)")
    for name, code in (("true", 0), ("true", 0), ("safe", 6)):
        assert command(f"mode=add suite=cases model=net.onnx property={name}.vnnlib").code == 0
        assert command("mode=verify suite=cases model=net.onnx").code == code
    assert [case.note for case in lr.Suite("cases").cases] == ["true.vnnlib", "safe.vnnlib"]


def test_a_stated_margin_is_proved_whichever_output_wins(command, broken):
    run = command("model=net.onnx property=safe.vnnlib repair.property_margin=3 model.winner=smallest output=out")
    assert run.code == 0
    outputs = run_onnx("out/repaired.onnx", INSIDE)
    assert (outputs.max(1) - outputs[:, broken] > 3).all()


def test_undecided_is_never_success(command, failures):
    save_property("true.vnnlib", "(>= Y_0 1e6)")
    assert command("mode=verify model=net.onnx property=true.vnnlib").code == 0
    run = command("mode=verify model=net.onnx property=true.vnnlib repair.time_limit=0")
    assert (run.code, "repair.time_limit" in run.out) == (4, True)


def save_line(slope, offset):
    tensors = {"w": np.float32([[slope]]), "b": np.float32([offset])}
    save_graph("net.onnx", [node("Gemm", ["x", "w", "b"], ["y"])], tensors, [1, 1], [1, 1])


def test_more_time_is_not_advised_for_a_property_within_rounding_of_its_border(command):
    save_line(1, 0)
    save_property("tight.vnnlib", "(> Y_0 1)", 0, 1, inputs=1, outputs=1)
    run = command("mode=verify model=net.onnx property=tight.vnnlib")
    assert (run.code, "rounding" in run.out, "time_limit" in run.out) == (4, True, False)


def test_a_regressor_prints_its_counterexample_and_how_far_its_outputs_moved(command):
    save_line(50, 100)
    save_property("safe.vnnlib", "(>= Y_0 120)", 0, 1, inputs=1, outputs=1)
    printed = command("mode=verify model=net.onnx property=safe.vnnlib").out
    x, y = map(float, re.search(r"X = \[(.*?)\].*Y = \[(.*?)\]", printed).groups())
    assert y == pytest.approx(100 + 50 * x)
    assert y >= 120

    run = command("model=net.onnx property=safe.vnnlib output=out")
    grid = np.linspace(0, 1, 101, dtype=np.float32)[:, None]
    moved = np.sqrt(np.square(run_onnx("out/repaired.onnx", grid) - run_onnx("net.onnx", grid)).mean())
    assert run.metrics()["repair/output_change_inside"] == pytest.approx(moved, rel=0.05)
    assert "decision" not in run.out


def test_bad_properties_get_one_line(refused, broken):
    Path("cut.vnnlib").write_text("(declare-const X_0 Real)\n(assert")
    refused("line 2", "model=net.onnx property=cut.vnnlib")
    refused("ordinary weights", "model=net.onnx property=safe.vnnlib repair.plain=false")
    Path("net.nnet").write_text(NNET)
    save_property("raw.vnnlib", "(>= Y_0 Y_1)", 100, 200, inputs=2, outputs=2)
    refused("units of the header", "model=net.nnet property=raw.vnnlib")
