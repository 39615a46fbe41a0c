"""Measure a repair on the samples that had no part in it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import chain

import torch
from torch import nn

from ..evaluation.data import unlabelled
from ..models.calling import first_float
from ..verification.properties import inputs_of
from . import metrics as figures
from .buffers import Sample, alike, joined_inputs
from .captured import Captured
from .config import RepairConfig
from .context import RepairContext
from .hashing import content_keys
from .outcome import Measured


def foreign_keys(plan: RepairConfig, samples: Sequence[Sample]) -> set[int]:
    """The keys of the inputs that shape a repair but did not come from validation."""
    standing = [inputs_of(part) for part in plan.spec]
    example = standing[0] if standing else samples[0].inputs
    given = {"kept": plan.keep, "reference": plan.reference}
    streams = [unlabelled(data, example, name) for name, data in given.items() if not isinstance(data, bool | None)]
    return {key for batch in chain(standing, *streams) for key in content_keys(batch).tolist()}


def unseen(samples: Sequence[Sample], shaped: Collection[int], foreign: Collection[int]) -> list[Sample]:
    """The samples that had no part in the repair, under this name or as a copy in another loader."""
    known: set[Sample] = set()
    for group in alike(samples) if foreign else ():
        keys = content_keys(joined_inputs(group)).tolist()
        known.update(sample for sample, key in zip(group, keys, strict=True) if key in foreign)
    return [sample for sample in samples if sample.key not in shaped and sample not in known]


def held_out(
    captured: Captured, shaped: Collection[int], foreign: Collection[int], *, stale: bool
) -> dict[str, list[Sample]]:
    """The failures that are like the repair set; the "similar" samples, failing or not; and the ordinary ones."""
    similar = "drawdown" if captured.split.has_one_source else "similar"
    # With other weights, a sample that passed in validation may be a failure now.
    failures = similar if stale and not captured.left_out(similar) else "generalization"
    pools = {"generalization": failures, "similar": similar, "drawdown": "drawdown"}
    return {name: unseen(captured.samples(pool), shaped, foreign) for name, pool in pools.items()}


def measure(
    bench: RepairContext, repaired: nn.Module, proved: nn.Module, failures: list[Sample], held: dict[str, list[Sample]]
) -> tuple[dict[str, Measured], dict[str, float]]:
    """The "repair", "generalization" and "drawdown" sets that are not empty, and their figures.

    `repaired` may be a head. `proved` judges the repair set.
    """
    judge, original = bench.judge, bench.model
    chosen = held | {"repair": failures, "generalization": judge.failing(original, held["generalization"])}
    roles = ("repair", "generalization", "drawdown")
    sets = {
        name: judge.measure(
            original, proved if name == "repair" else repaired, chosen[name], failures=name in roles[:2]
        )
        for name in (*roles, "similar")
        if chosen[name]
    }
    tallies = {role: sets[role].tally for role in roles if role in sets}
    metrics = {f"{role}_size": 0.0 for role in roles} | figures.sizes(tallies)
    metrics |= figures.shares(tallies, generalization="fixed")
    metrics.pop("generalization_gain", None)  # of failures alone, which can only gain
    if (similar := sets.pop("similar", None)) is not None:
        metrics["generalization_gain"] = -similar.lost
    return sets, metrics


def under_autocast(bench: RepairContext, repaired: nn.Module, failures: list[Sample], dtype: torch.dtype) -> float:
    """The share of the failures that are right when the repaired model runs as validation did."""
    judge = bench.judge
    with torch.autocast(first_float(repaired).device.type, dtype):
        after = replace(judge).verdicts(repaired, failures)  # a new judge, which remembers no run
    before = judge.verdicts(bench.model, failures)
    asked = [seen.failed if judge.task.has_positions else seen.judged for seen in before]
    return float(torch.cat([~seen.failed[at] for seen, at in zip(after, asked, strict=True)]).double().mean())
