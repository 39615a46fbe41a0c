"""`property=`, judged by onnxruntime."""

import re
from pathlib import Path

import numpy as np
import pytest

from ..files.helpers import NNET, run_onnx, save_data, wins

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
    page = Path("out/report.html").read_text("utf-8")
    assert all(words in page for words in ("through a counterexample", "aimed at a margin", "every input of the box"))
    assert command("mode=verify model=out/repaired.onnx property=safe.vnnlib").code == 0

    save_data("out/repaired.onnx", "new.npz", 2, wrong=True, seed=5)
    assert command("model=out/repaired.onnx failures=new.npz keep=out output=out2").code == 0
    assert Path("out2/repair_set/safe.vnnlib").is_file()
    for folder in ("out", "out2"):
        assert (run_onnx(f"{folder}/repaired.onnx", INSIDE).argmax(1) != broken).all()


def test_a_stated_margin_is_proved_whichever_output_wins(command, broken):
    run = command("model=net.onnx property=safe.vnnlib repair.property_margin=3 model.winner=smallest output=out")
    assert run.code == 0
    outputs = run_onnx("out/repaired.onnx", INSIDE)
    assert (outputs.max(1) - outputs[:, broken] > 3).all()


def test_undecided_is_never_success(command, failures):
    save_property("true.vnnlib", "(>= Y_0 1e6)")
    assert command("mode=verify model=net.onnx property=true.vnnlib").code == 0
    run = command("mode=verify model=net.onnx property=true.vnnlib repair.time_limit=0")
    assert (run.code, "Undecided" in run.out) == (4, True)


def test_bad_properties_get_one_line(refused, broken):
    Path("cut.vnnlib").write_text("(declare-const X_0 Real)\n(assert")
    refused("line 2", "model=net.onnx property=cut.vnnlib")
    refused("ordinary weights", "model=net.onnx property=safe.vnnlib repair.plain=false")
    Path("net.nnet").write_text(NNET)
    save_property("raw.vnnlib", "(>= Y_0 Y_1)", 100, 200, inputs=2, outputs=2)
    refused("units of the header", "model=net.nnet property=raw.vnnlib")
