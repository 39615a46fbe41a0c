"""The benchmark's rows for the command: its start, the gate for CI, reading a table, and verifying a property."""

import io
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import torch

import lightning_repair as lr
from experiments.benchmark.jobs import Options
from experiments.benchmark.lines import Line, Run
from experiments.benchmark.measuring import Measurement, Memory, timed
from experiments.data.cache import data_folder
from lightning_repair import files
from lightning_repair.cli.main import main

_FEATURES, _CLASSES, _CASES, _TABLE_ROWS = 100, 10, 80, 100_000
_NNENUM_SECONDS = 17


def _classifier(folder: str, count: int) -> tuple[str, np.ndarray, np.ndarray]:
    """A linear classifier as an ONNX file, and some inputs with the labels that it gives them."""
    generator = np.random.default_rng(0)
    weight = generator.normal(size=(_FEATURES, _CLASSES)).astype(np.float32)
    inputs = generator.normal(size=(count, _FEATURES)).round(4).astype(np.float32)
    graph = onnx.parser.parse_model(
        f'<ir_version: 8, opset_import: ["" : 17]> net (float[n, {_FEATURES}] x) => (float[n, {_CLASSES}] y)'
        "{ y = MatMul(x, weight) }"
    )
    graph.graph.initializer.append(onnx.numpy_helper.from_array(weight, "weight"))
    onnx.save(graph, path := f"{folder}/net.onnx")
    return path, inputs, (inputs @ weight).argmax(1)


def start(kind: str, options: Options) -> Measurement:
    """One whole run of the command, against a run of Python that only imports torch."""
    with tempfile.TemporaryDirectory() as folder:
        model, inputs, labels = _classifier(folder, _CASES)
        lr.Suite(f"{folder}/cases").add(torch.from_numpy(inputs), torch.from_numpy(labels))
        arguments = {"help": ["--help"], "typo": ["modle=x"], "gate": ["mode=verify", "suite=cases", f"model={model}"]}

        def python(*given: str) -> int:
            return subprocess.run([sys.executable, *given], cwd=folder, capture_output=True).returncode

        seconds, code = timed(partial(python, "-m", "lightning_repair", *arguments[kind]), options.repeats)
        baseline, _ = timed(partial(python, "-c", "import torch"), options.repeats)
    status = "" if bool(code) == (kind == "typo") else f"exit code {code}"
    return Measurement(seconds=seconds, baseline_seconds=baseline, peak_mib=None, status=status)


def table(options: Options) -> Measurement:
    """Verify a model on every row of a CSV file. A small file is read first, so that imports are not counted."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        model, inputs, labels = _classifier(folder, _TABLE_ROWS)
        header, path = ",".join([*(f"x{column}" for column in range(_FEATURES)), "label"]), Path(folder, "rows.csv")
        for count in (100, _TABLE_ROWS):
            rows = np.column_stack([inputs, labels])[:count]
            np.savetxt(path, rows, ["%.4f"] * _FEATURES + ["%d"], ",", header=header, comments="")
            memory = Memory()
            seconds, code = timed(partial(main, ["mode=verify", f"model={model}", f"failures={path}"]), 1)
        counts, status = {"bytes": path.stat().st_size}, f"exit code {code}" if code else ""
    return Measurement(seconds=seconds, peak_mib=memory.peak_mib(), status=status, counts=counts)


def reachability(options: Options) -> Measurement:
    torch.set_num_threads(1)
    folder = data_folder() / "vnncomp" / "reach_prob_density"
    model = files.load_model(folder / "robot.onnx")
    boxes = files.read_vnnlib(folder / "robot_3.vnnlib", model)
    memory = Memory()
    seconds, report = timed(partial(lr.verify, model, boxes, time_limit=options.cap, progress=False), options.repeats)
    return Measurement(seconds=seconds, peak_mib=memory.peak_mib(), status="proved" if report.holds else "not proved")


def _start(kind: str, work: str, most: float, run: Run) -> Iterator[Line]:
    ours = run(partial(start, kind))
    ratio = ours.seconds / ours.baseline_seconds
    holds = not ours.status and ratio <= most
    yield Line(work=work, ours=ours, ratio=f"{ratio:.2f}× `import torch`", target=f"≤ {most}×", holds=holds)


def _table(run: Run) -> Iterator[Line]:
    ours = run(table)
    size = ours.counts["bytes"] / 2**20
    ratio = (ours.peak_mib or np.nan) / size
    work, holds = f"Verifying a CSV file of {size:.0f} MiB", not ours.status and ratio <= 4
    yield Line(work=work, ours=ours, ratio=f"{ratio:.1f}× its size in memory", target="≤ 4×", holds=holds)


def _reachability(run: Run) -> Iterator[Line]:
    ours = run(reachability)
    yield Line(
        work="Verifying VNN-COMP's `reach_prob_density`, on one thread",
        ours=replace(ours, status=""),
        ratio=ours.status,
        target=f"≤ {_NNENUM_SECONDS} s",
        holds=ours.status == "proved" and ours.seconds <= _NNENUM_SECONDS,
    )


ROWS: dict[str, Callable[[Run], Iterator[Line]]] = {
    "help": partial(_start, "help", "`lightning-repair --help`", 0.1),
    "typo": partial(_start, "typo", "A mistyped setting", 0.1),
    "gate": partial(_start, "gate", f"`mode=verify` on an ONNX file and a suite of {_CASES} cases", 1.2),
    "csv": _table,
    "reachability": _reachability,
}
