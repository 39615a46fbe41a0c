"""The demo, the configs and the wheel that carries both."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder
from hydra import compose, initialize_config_dir
from PIL import Image

import lightning_repair as lr
from lightning_repair.cli import digits
from lightning_repair.cli.arguments import CONFIGS
from lightning_repair.cli.settings import RepairSettings, make_loggers

ROOT = Path(__file__).parents[2]
CHOICES = [
    f"{group}={path.stem}"
    for group in ("model", "data", "repair", "trainer", "logger")
    for path in sorted((CONFIGS / group).glob("*.yaml"))
]
FROM_THE_WHEEL = """
import sys, lightning_repair
from importlib.metadata import distributions

assert lightning_repair.__file__.startswith(sys.argv[1])
(wheel,) = distributions(path=[sys.argv.pop(1)])
sys.exit(wheel.entry_points["lightning-repair"].load()())
"""


def test_the_demo_runs_from_the_wheel_outside_the_checkout(tmp_path):
    installed, work = tmp_path / "installed", tmp_path / "work"
    work.mkdir()
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(installed)
    assert (installed / "lightning_repair/py.typed").is_file()
    process = subprocess.run(
        [sys.executable, "-c", FROM_THE_WHEEL, installed, "output=out"],
        cwd=work,
        env={**os.environ, "PYTHONPATH": str(installed)},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    assert "before" in process.stdout
    assert os.listdir(work) == ["out"]
    metrics = json.loads((work / "out/metrics.json").read_text())
    assert metrics["repair/efficacy"] == 1
    assert metrics["repair/generalization"] > 0.7
    assert metrics["repair/drawdown"] < 0.05
    assert "repair/efficacy" in (work / "out/logs/csv/metrics.csv").read_text()
    assert "(cbc)" in (work / "out/report.html").read_text("utf-8")
    assert Image.open(work / "out/predictions.png").width > 400


@pytest.fixture
def few_digits(monkeypatch):
    monkeypatch.setattr(digits, "_SIZES", (200, 60, 1537))


def test_a_demo_whose_repair_fails_says_so(command, few_digits):
    run = command("output=out trainer.max_epochs=1 model.network.hidden=[4] repair.max_change=0")
    assert run.code == 3
    assert not Path("out/patch.safetensors").exists()


def test_a_demo_that_drops_failures_does_not_claim_them(command, few_digits):
    run = command("output=out trainer.max_epochs=1 model.network.hidden=[1] repair.norm=l2 repair.solver=auto")
    assert 0 < run.metrics()["repair/efficacy"] < 1
    assert "whole repair set" not in Path("out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_suite_demo_leaves_a_suite_and_a_failed_check(command):
    assert command("demo=suite output=out").code == 0
    assert len(lr.Suite("out/cases")) == 10
    assert "<failure" in Path("out/retrained.xml").read_text()


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_composes(choice, tmp_path):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = compose("config", [choice, "output=out"])
    assert RepairSettings.read(config.repair).margin > 0
    assert len(make_loggers(config, tmp_path)) == (choice != "logger=none")
