"""Run one method on one task, measure it, and record the result."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra
import numpy as np
import torch
from filelock import FileLock
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from torch import nn

import lightning_repair as lr
from experiments import CONFIGS
from experiments.methods import Outcome
from experiments.records import UNFINISHED, Record, cell_folder
from experiments.tasks import Task
from lightning_repair.pipeline.metrics import shares

_log = logging.getLogger(__name__)
_PRODUCTS = ("metrics.json", "patch.safetensors", "snapshots.npz")


def compose(output: Path, *overrides: str) -> DictConfig:
    """The config that `python -m experiments` would make of these overrides."""
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = hydra.compose("experiments", list(overrides))
    config.output = str(output)
    return config


def run_cell(config: DictConfig, *, in_sweep: bool) -> Record:
    """A sweep's cell gets a folder of its own under `config.output`; a single run writes straight into it."""
    settings = _settings(config)
    folder = cell_folder(Path(config.output), settings) if in_sweep else Path(config.output)
    folder.mkdir(parents=True, exist_ok=True)
    # Cells with equal settings share a folder (FT has no layer), and may be launched at once.
    with FileLock(folder / ".lock"):
        record = _finished(folder, settings) if config.resume else None
        if record is None:
            record = _attempt(config, Record(folder=folder, settings=settings, status="interrupted"))
    metrics = {name: value for name, value in record.metrics.items() if name.startswith("repair/")}
    _log.info("%s: %s %s", folder, record.status, " ".join(f"{name}={value:.4g}" for name, value in metrics.items()))
    return record


def measure(task: Task, model: nn.Module) -> dict[str, float]:
    """The four metrics with their counts. For segments and polygons, also what `verify` finds without the margin."""
    measured = lr.evaluate(
        task.model,
        model,
        repair_set=task.spec,
        generalization_set=task.generalization_set,
        drawdown_set=task.drawdown_set,
    )
    tallies = {role: getattr(measured, f"{role}_set") for role in ("repair", "generalization", "drawdown")}
    metrics = {f"repair/{name}": value for name, value in shares(tallies, generalization="gain").items()}
    for name in ("efficacy", "generalization", "drawdown", "regressions"):
        if (share := getattr(measured, name)) is not None:
            metrics |= {f"count/{name}": share.count, f"count/{name}_of": share.total}
    for name, data in task.other_sets.items():
        others = lr.evaluate(task.model, model, drawdown_set=data).as_dict()
        metrics |= {key.replace("repair", name, 1): value for key, value in others.items()}
    if not isinstance(task.spec, lr.Points):
        report = lr.verify(model, _without_margin(task.spec))
        metrics |= {"verify/holds": int(report.holds), "verify/failing": len(report.failing)}
    return metrics


def _settings(config: DictConfig) -> dict[str, Any]:
    parts = {key: OmegaConf.to_container(config[key], resolve=True) for key in ("network", "task", "method")}
    return {"experiment": config.name, "seed": config.seed, **parts}


def _finished(folder: Path, settings: dict[str, Any]) -> Record | None:
    with suppress(lr.RepairError):
        record = Record.load(folder)
        if record.settings == settings and record.status not in UNFINISHED:
            _log.info("%s has already ended with these settings; resume=false runs it again.", folder)
            return record
    return None


def _attempt(config: DictConfig, record: Record) -> Record:
    record.save()
    for name in _PRODUCTS:
        (record.folder / name).unlink(missing_ok=True)
    try:
        record = _run(record)
        _send_to_loggers(config, record)
    except Exception as error:
        replace(record, status="failed", message=f"{type(error).__name__}: {error}").save()
        raise
    record.save()
    return record


def _run(record: Record) -> Record:
    settings = record.settings
    torch.manual_seed(settings["seed"])
    task: Task = _call(settings["task"], model=_call(settings["network"]).eval())
    outcome: Outcome = _call({key: value for key, value in settings["method"].items() if key != "name"}, task=task)
    metrics = dict(outcome.metrics)
    if outcome.patch is not None:
        outcome.patch.save(record.folder / "patch.safetensors")
    if outcome.model is not None:
        metrics |= task.measure(outcome.model) if task.measure else measure(task, outcome.model)
        if task.snapshot is not None:
            before, after = task.snapshot(task.model), task.snapshot(outcome.model)
            np.savez_compressed(record.folder / "snapshots.npz", before=before, after=after)
    return replace(record, status=outcome.status, message=outcome.message, metrics=metrics)


def _call(node: dict[str, Any], **arguments: Any) -> Any:
    """Hydra would wrap an error in its own, and copy the arguments, if it made the call."""
    return instantiate(node, _partial_=True, _convert_="all")(**arguments)


def _without_margin(spec: lr.Segments | lr.Polygons) -> lr.Segments | lr.Polygons:
    """A baseline does not aim for a margin, so no method is failed for missing one."""
    if isinstance(spec.requirement, lr.Labels | lr.AnyLabel | lr.MultiLabel):
        return replace(spec, requirement=replace(spec.requirement, margin=0.0))
    return spec


def _send_to_loggers(config: DictConfig, record: Record) -> None:
    for node in (config.get("logger") or {}).values():
        logger = instantiate(node, save_dir=str(record.folder))
        logger.log_hyperparams(record.settings)
        logger.log_metrics(record.metrics, step=0)
        logger.finalize("success")
