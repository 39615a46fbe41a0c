"""Marabou, an independent verifier, checks the files that the command proves safe. Install it with `maraboupy`."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not find_spec("maraboupy"), reason="Marabou is not installed")]


def marabou(model, property_file):
    """The answer is `sat` if some input of the property gives an unsafe output, and `unsat` if none does."""
    command = [sys.executable, "-m", "maraboupy", str(model), str(property_file)]
    lines = subprocess.run(command, capture_output=True, text=True, timeout=600).stdout.split("\n")
    (answer,) = {"sat", "unsat"}.intersection(lines)
    return answer


@pytest.mark.parametrize(("network", "number"), [("1_7", 3), ("1_9", 4)])
def test_marabou_finds_no_unsafe_input_after_a_repair(command, data_dir, network, number):
    folder = data_dir / "acasxu/all"
    model, unsafe = folder / f"ACASXU_run2a_{network}_batch_2000.onnx", folder / f"prop_{number}.vnnlib"
    given = [f"model={model}", f"property={unsafe}"]
    assert command(given, "mode=verify").code != 0
    assert marabou(model, unsafe) == "sat"
    assert command(given, "output=out").code == 0
    assert marabou("out/repaired.onnx", unsafe) == "unsat"
