"""Whole properties of ACAS Xu, from VNN-COMP's ONNX and VNN-LIB files."""

import re
from collections.abc import Sequence
from statistics import fmean, median

import torch
from torch import nn

import lightning_repair as lr
from experiments.data import acas
from experiments.data.cache import require
from experiments.summary import Row, grouped, markdown
from experiments.tasks import Task, outputs
from lightning_repair import files

_SAMPLES = 200_000
_VERITEX = {
    "method": "Veritex, *as published, on another machine (48 vCPUs)*",
    "proved": "36 of 36",
    "median seconds": "72.4",
    "φ8 seconds": "2,484",
    "φ7 seconds": "11,251",
    "mean changed": "0.30",
    "worst changed": "1.26",
}


def network(instance: str) -> nn.Module:
    """`instance` is such as `n29p8`, for φ8 on N2,9."""
    first, second, _ = _parts(instance)
    name = f"acasxu/all/ACASXU_run2a_{first}_{second}_batch_2000.onnx"
    return files.load_model(require(name, "VNN-COMP 2021's ACAS Xu network"))


def whole_property(*, model: nn.Module, instance: str, seed: int, **unused: object) -> Task:
    """What is measured is the share of advisories that change, on points from the whole input space."""
    path = require(f"acasxu/all/prop_{_parts(instance)[2]}.vnnlib", "VNN-COMP 2021's ACAS Xu property")
    spec = files.read_vnnlib(path, model)
    points = acas.anywhere(_SAMPLES, torch.Generator().manual_seed(seed)).view(-1, *spec.lower.shape[1:])
    advisories = outputs(model, points).argmin(1)

    def measure(repaired: nn.Module) -> dict[str, float]:
        return {"advisories/regressions": float((outputs(repaired, points).argmin(1) != advisories).double().mean())}

    return Task(model=model, spec=spec, drawdown_set=None, measure=measure)


def overview(rows: Sequence[Row]) -> str:
    """One line for each method and layer, beside the best published figures."""
    lines: list[dict[str, object]] = []
    for (method, layer), own in grouped(rows, lambda row: (row.method, row.layer)).items():
        seconds = {row.records[0].settings["task"]["instance"]: row.mean("time/total") or 0.0 for row in own}
        proved = {row.records[0].settings["task"]["instance"] for row in own if row.values("advisories/regressions")}
        changed = [100 * value for row in own for value in row.values("advisories/regressions")]
        hard = {
            f"φ{name[-1]} seconds": f"{seconds[name]:.0f}" + ", not proved" * (name not in proved)
            for name in ("n29p8", "n19p7")
            if name in seconds
        }
        line = {"method": f"{method}, {layer} layer{'s' * (layer == 'all')}", "proved": f"{len(proved)} of {len(own)}"}
        line |= {"median seconds": f"{median(seconds.values()):.1f}", **hard}
        lines.append(
            {**line, "mean changed": f"{fmean(changed):.2f}", "worst changed": f"{max(changed):.2f}"}
            if changed
            else {**line}
        )
    return markdown([*lines, _VERITEX])


def _parts(instance: str) -> tuple[str, ...]:
    if (found := re.fullmatch(r"n([1-5])([1-9])p(\d+)", instance)) is None:
        raise lr.RepairError(f"There is no instance '{instance}'. Write n29p8 for φ8 on N2,9.")
    return found.groups()
