"""Results appear whole or not at all, and replace nothing."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from lightning_repair.cli import results
from lightning_repair.files.output import staged

REPAIR = "model=net.onnx failures=bad.npz"

# Dies halfway through the report, after the model and the patch have been written.
KILLED = """
import os, pathlib, signal, sys
from lightning_repair.cli.main import main

def write_half(path, text, **options):
    path.write_bytes(text.encode()[: len(text) // 2])
    os.kill(os.getpid(), signal.SIGKILL)

pathlib.Path.write_text = write_half
main(sys.argv[1:])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_run_killed_while_writing_leaves_no_result(command, failures, tmp_path):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    process = subprocess.run([sys.executable, "-c", KILLED, *REPAIR.split(), "output=out"], env=environment)
    assert process.returncode == -9
    assert list(tmp_path.glob(".incomplete-*/report.html"))
    assert not Path("out").exists()
    assert command(REPAIR, "output=out").code == 0


@pytest.mark.parametrize(("error", "code"), [(OSError("No space left on device"), 1), (KeyboardInterrupt(), 130)])
def test_an_error_while_writing_leaves_nothing(command, failures, monkeypatch, error, code):
    def fail(summary):
        raise error

    monkeypatch.setattr(results, "render_page", fail)
    run = command(REPAIR, "output=deep/out")
    assert (run.code, run.err.count("\n")) == (code, 1)
    assert sorted(os.listdir()) == ["bad.npz", "net.onnx", "ok.npz"]


def test_nothing_is_overwritten(command, refused, failures):
    Path("out").mkdir()
    assert command(REPAIR, "output=out").code == 0
    refused("is not empty", REPAIR, "output=out")
    refused("is not empty", REPAIR, "output=.")
    refused("is a file", REPAIR, "output=net.onnx")
    refused("not a writable folder", REPAIR, "output=net.onnx/out")


def test_each_run_without_an_output_gets_a_new_folder(command, failures):
    assert [command(REPAIR).code, command(REPAIR).code] == [0, 0]
    assert len(list(Path("outputs").glob("*/repaired.onnx"))) == 2


def test_of_two_runs_into_one_folder_the_first_to_finish_stays(tmp_path):
    def race():
        with staged(tmp_path / "out") as slow:
            (slow / "result").write_text("slow")
            with staged(tmp_path / "out") as fast:
                (fast / "result").write_text("fast")

    with pytest.raises(ValueError, match="not empty"):
        race()
    assert [path.read_text() for path in tmp_path.rglob("result")] == ["fast"]


def test_the_working_directory_can_take_the_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with staged(Path()) as folder:
        (folder / "result").touch()
    assert os.listdir() == ["result"]
