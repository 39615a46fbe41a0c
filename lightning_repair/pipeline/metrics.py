"""The one definition of each metric that the callbacks, the command and the experiments report."""

from collections.abc import Mapping
from typing import Any, Literal

from torch import Tensor

from ..core.result import Result
from ..evaluation.metrics import Metrics, Tally

HARM = 0.01
"""A repair that loses more accuracy than this on held-out data gets a warning."""


def tally(right_before: Tensor, right_after: Tensor) -> Tally:
    broken = right_before & ~right_after
    return Tally(right_before.numel(), int(right_before.sum()), int(right_after.sum()), int(broken.sum()))


def shares(tallies: Mapping[str, Tally], *, generalization: Literal["gain", "fixed"]) -> dict[str, float]:
    """The metrics of the "repair", "generalization" and "drawdown" sets that are given and not empty.

    The name `generalization` was released with two meanings. The caller says which of them it has.
    """
    sets: dict[str, Any] = {f"{role}_set": counts for role, counts in tallies.items()}
    metrics = Metrics(**sets)
    found = {name.removeprefix("repair/"): value for name, value in metrics.as_dict().items()}
    similar = metrics.generalization_set
    if similar.total:
        found["generalization_gain"] = found.pop("generalization")
    if failures := similar.total - similar.before:
        found["generalization_fixed"] = (similar.after - similar.before + similar.broken) / failures
    if f"generalization_{generalization}" in found:
        found["generalization"] = found[f"generalization_{generalization}"]
    return found


def sizes(tallies: Mapping[str, Tally]) -> dict[str, float]:
    return {f"{role}_size": counts.total for role, counts in tallies.items()}


def effort(result: Result) -> dict[str, float]:
    """The time that a repair took, in all and in each phase."""
    if not result.timings:
        return {}
    phases = {f"seconds_{phase}": result.timings[phase] for phase in ("regions", "jacobians", "solver")}
    return {"seconds": result.timings["total"], **phases}


def change(result: Result, original: Mapping[str, Tensor]) -> dict[str, float]:
    """The size of a repair's change, as far as it survives being added to the `original` parameters."""
    if result.patch is None:
        return {}
    deltas = dict(result.patch.deltas)
    for name in deltas.keys() & original.keys() if result.patch.is_plain else ():
        weight = original[name].detach()
        deltas[name] = (weight + deltas[name].to(weight)).cpu().double() - weight.cpu().double()
    return {
        "objective": result.objective or 0.0,
        "changed_weights": sum(int(delta.count_nonzero()) for delta in deltas.values()),
        "largest_change": max(float(delta.abs().max()) for delta in deltas.values()),
    }


def harm(held_out: Tally | None, advice: str) -> str | None:
    """The warning for a repair that costs more than `HARM` on held-out data. `advice` names what to try."""
    if held_out is None or held_out.before - held_out.after <= HARM * held_out.total:
        return None
    before, after = held_out.before / held_out.total, held_out.after / held_out.total
    return (
        f"This repair makes the model worse: accuracy on held-out data falls from {before:.1%} to {after:.1%} "
        f"(of {held_out.total:,}). {advice}"
    )
