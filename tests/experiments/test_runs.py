import csv
import json
import os
import re
import shlex
import sys
from pathlib import Path

import pytest
import torch
from hydra.utils import get_method, instantiate
from omegaconf import OmegaConf

import lightning_repair as lr
from experiments import CONFIGS, cell, targets
from experiments.__main__ import main
from experiments.data import images, mnist
from experiments.records import Record, load_all

ROOT = CONFIGS.parent
TINY = {
    "mnist_points": ["size=8"],
    "mnist_lines": ["size=3"],
    "acas_xu": ["size=2", "task.samples=200"],
    "imagenet_points": ["size=3", "task.held_out=2"],
}


def choices(group):
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


def run(output, experiment, *overrides):
    return cell.run_cell(
        cell.compose(output, f"experiment={experiment}", *TINY[experiment], *overrides), in_sweep=False
    )


@pytest.fixture
def command(monkeypatch):
    """`python -m experiments`, without the seconds that a new Python costs."""

    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["experiments", *map(str, arguments), "hydra/job_logging=none"])
        main()

    return call


@pytest.mark.parametrize("experiment", choices("experiment"))
def test_every_config_composes(experiment, tmp_path):
    # Every method is composed with some experiment, and every experiment's baseline settings are built.
    for method in choices("method")[choices("experiment").index(experiment) :: len(choices("experiment"))]:
        config = cell.compose(tmp_path, f"experiment={experiment}", f"method={method}")
        resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        assert (resolved["name"], resolved["method"]["name"]) == (experiment, method)
        assert all(callable(get_method(resolved[part]["_target_"])) for part in ("network", "task", "method"))
    assert all(sgd.learning_rate > 0 for sgd in instantiate(config.sgd).values() if sgd)


@pytest.mark.parametrize("sweep", choices("sweep"))
def test_every_sweep_composes_with_the_values_that_it_lists(sweep, tmp_path):
    listed = OmegaConf.load(CONFIGS / "sweep" / f"{sweep}.yaml").hydra.sweeper.params
    assert "method" not in listed or set(listed.method.split(",")) <= set(choices("method"))
    last = [f"{key}={str(values).split(',')[-1]}" for key, values in listed.items()]
    config = cell.compose(tmp_path, f"sweep={sweep}", *last, *["experiment=acas_xu"] * (sweep == "tuning"))
    assert OmegaConf.to_container(config, resolve=True, throw_on_missing=True)["name"] in choices("experiment")


@pytest.mark.parametrize("method", ["paper", "best"])
@pytest.mark.parametrize("experiment", TINY)
def test_each_experiment_repairs_at_a_tiny_size(tiny_data, tmp_path, experiment, method):
    run(tmp_path, experiment, f"method={method}")
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["repair/efficacy"] == 1
    assert metrics["repair/objective"] > 0
    assert all(-1 <= metrics[f"repair/{name}"] <= 1 for name in ("generalization", "drawdown"))
    assert metrics.get("verify/holds", 1) == 1
    with next(tmp_path.rglob("metrics.csv")).open() as file:
        assert float(next(csv.DictReader(file))["repair/drawdown"]) == pytest.approx(metrics["repair/drawdown"])


def test_the_metrics_are_those_of_the_saved_patch(tiny_data, tmp_path):
    metrics = run(tmp_path, "mnist_points").metrics
    models = mnist.network(), lr.Patch.load(tmp_path / "patch.safetensors").apply(mnist.network())
    for name, (inputs, labels), sign in (
        ("drawdown", mnist.clean("test"), -1),
        ("generalization", mnist.fog("test", 1100), 1),
    ):
        before, after = ((model(inputs).argmax(1) == labels).double().mean().item() for model in models)
        assert metrics[f"repair/{name}"] == pytest.approx(sign * (after - before))


def test_a_field_experiment_repairs_only_the_failures(tmp_path, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    photos, labels = torch.rand(12, 3, 4, 4, generator=generator), torch.arange(12) % 3
    model = torch.nn.Sequential(torch.nn.Flatten())
    model.add_module("fc", torch.nn.Linear(48, 3))
    monkeypatch.setattr(images, "resnet", lambda name: model)
    monkeypatch.setattr(images, "imagenet", lambda role, count: (photos, labels))
    record = cell.run_cell(cell.compose(tmp_path, "experiment=imagenet_field", "method=best"), in_sweep=False)
    assert record.metrics["count/efficacy"] == (model(photos).argmax(1) != labels).sum()


def test_a_seed_reproduces_a_run(tiny_data, tmp_path):
    def figures(seed):
        metrics = run(tmp_path, "mnist_lines", "method=ft2", f"seed={seed}", "resume=false").metrics
        return {name: value for name, value in metrics.items() if not name.startswith("time/")}

    assert figures(1) == figures(1) != figures(2)


def test_a_rerun_with_other_settings_leaves_nothing_of_the_last(tiny_data, tmp_path):
    run(tmp_path, "mnist_points")
    record = run(tmp_path, "mnist_points", "max_change=1e-9")
    assert Record.load(tmp_path) == record
    assert record.status == "infeasible"
    assert "repair/efficacy" not in record.metrics
    assert not (tmp_path / "patch.safetensors").exists()


def test_a_sweep_keeps_its_other_cells_and_resumes(tiny_data, tmp_path, command, monkeypatch):
    sweep = ["-m", "experiment=mnist_points", "size=8", "layer=nowhere,fc3,fc2", f"output={tmp_path}"]
    repair, layers = lr.repair, []

    def interrupted_once(model, spec, layer, **options):
        layers.append(layer)
        if layers.count("fc2") == 1 and layer == "fc2":
            raise KeyboardInterrupt
        return repair(model, spec, layer, **options)

    def statuses():
        return {record.settings["method"]["layer"]: record.status for record in load_all(tmp_path)}

    monkeypatch.setattr(lr, "repair", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        command(*sweep)
    assert statuses() == {"nowhere": "failed", "fc3": "optimal", "fc2": "interrupted"}
    with pytest.raises((SystemExit, lr.RepairError)):
        command(*sweep)
    assert statuses() == {"nowhere": "failed", "fc3": "optimal", "fc2": "optimal"}
    assert layers == ["nowhere", "fc3", "fc2", "nowhere", "fc2"]


def test_missing_data_ends_a_run_with_the_way_out(tmp_path, command, monkeypatch):
    monkeypatch.setenv("LIGHTNING_REPAIR_DATA", str(tmp_path / "empty"))
    with pytest.raises(SystemExit, match=r"put it at .*empty.acasxu"):
        command("experiment=acas_xu", f"output={tmp_path}")


@pytest.mark.parametrize("launcher", [["joblib", "hydra.launcher.n_jobs=2"], ["submitit_local"]], ids=lambda x: x[0])
def test_a_launcher_runs_cells_in_parallel_past_a_failure(tiny_data, tmp_path, launcher, command, capsys):
    sweep = ["-m", "experiment=mnist_points", "size=8", "layer=nowhere,fc3", f"output={tmp_path}", "logger=none"]
    with pytest.raises(SystemExit):
        command(*sweep, f"hydra/launcher={launcher[0]}", *launcher[1:])
    assert sorted(record.status for record in load_all(tmp_path)) == ["failed", "optimal"]
    assert "No layer 'nowhere'" in capsys.readouterr().err


def test_the_manuals_own_task_runs(tmp_path, command, monkeypatch):
    page = (ROOT / "docs" / "experiments.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("mine.py").write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0])
    command(*shlex.split(re.findall(r"python -m experiments (.*mine\.task.*)", page.replace("\\\n", ""))[0]))
    assert [record.metrics["repair/efficacy"] for record in load_all(tmp_path)] == [1, 1]


def test_a_target_chooses_its_layer_on_the_tuning_sets(tiny_data, tmp_path):
    target = targets.Target(work="", experiment="mnist_points", layers=["fc3", "fc1"], cost="drawdown", most=-100)
    line = targets.measure_target(target, tmp_path, ["size=8", "plain=false"])
    *tried, reported = sorted(load_all(tmp_path), key=lambda record: not record.settings["task"]["tuning"])
    best = min(tried, key=lambda record: record.metrics["repair/regressions"])
    assert len(tried) == 2
    assert line["layer"] == best.settings["method"]["layer"] == reported.settings["method"]["layer"]
    assert line["met"] == "no"


def test_ten_fog_lines_reach_the_known_optimum(data_dir, tmp_path):
    metrics = run(tmp_path, "mnist_lines", "size=10").metrics
    assert metrics["repair/objective"] == pytest.approx(0.024920, rel=1e-3)
    assert metrics["verify/holds"] == 1


@pytest.mark.slow
def test_acas_xu_reaches_the_published_figures(data_dir, tmp_path):
    metrics = cell.run_cell(cell.compose(tmp_path, "experiment=acas_xu"), in_sweep=False).metrics
    assert (metrics["repair/efficacy"], metrics["repair/drawdown"]) == (1, 0)
    assert metrics["repair/generalization"] >= 0.947
