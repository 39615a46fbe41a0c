"""Identical inputs: a hash to find them by, and the conflicts between them that no model can meet."""

import torch
from torch import Tensor

from ..errors import listed
from ..spec.batches import Batch, batch_size, map_tensors, spans, take, tensors
from ..spec.constraints import Constraints, Intervals, Ranking
from .job import Job
from .result import Result, Status

_VALUES_AT_ONCE = 1 << 22


def row_hashes(batch: Batch) -> Tensor:
    """One integer for each input, the same for equal inputs. Trailing zeros, as in padded tokens, do not count."""
    hashes = torch.zeros(batch_size(batch), dtype=torch.long)
    for seed, values in enumerate(tensors(batch)):
        rows = values.reshape(len(values), -1)
        factors = torch.randint(1 << 62, rows.shape[1:], generator=torch.Generator().manual_seed(seed))
        for span in spans(len(rows), max(1, _VALUES_AT_ONCE // max(1, rows.shape[1]))):
            hashes[span] += ((rows[span].cpu().float() + 0.0).view(torch.int32) * factors).sum(1)
    return hashes


def contradicting_points(job: Job) -> Result | None:
    """`INFEASIBLE` if the specification asks for two things at one input that exclude each other."""
    seen: dict[int, list[tuple[int, Batch, Constraints, int]]] = {}
    pairs, first = [], 0
    for each in job.user_properties:
        if each.is_finite and isinstance(each.constraints, Ranking | Intervals):
            for row, key in enumerate(row_hashes(each.inputs).tolist()):
                for number, inputs, constraints, other in (earlier := seen.setdefault(key, []))[:8]:
                    if _exclusive(constraints.take([other]), each.constraints.take([row])) and _equal(
                        take(inputs, other), take(each.inputs, row)
                    ):
                        pairs.append((number, first + row))
                earlier.append((first + row, each.inputs, each.constraints, row))
        first += len(each.source)
    if not pairs:
        return None
    said = listed([f"{job.names[one]} and {job.names[other]}" for one, other in pairs])
    return Result(
        status=Status.INFEASIBLE,
        message=f"No model can give two answers for the same input, as these ask: {said}. Remove one of each pair.",
        layer=job.layer.name,
        norm=job.norm.name,
        conflicts=tuple(sorted({number for pair in pairs for number in pair})),
        culprits=tuple(sorted({other for _, other in pairs})),
        counts=dict(job.counts),
    )


def _equal(one: Batch, other: Batch) -> bool:
    layouts = {repr(map_tensors(lambda values: (values.shape, values.dtype), each)) for each in (one, other)}
    return len(layouts) == 1 and all(a.cpu().equal(b.cpu()) for a, b in zip(tensors(one), tensors(other), strict=True))


def _exclusive(one: Constraints, other: Constraints) -> bool:
    if isinstance(one, Ranking) and isinstance(other, Ranking):
        return one.winners.shape == other.winners.shape and not (one.winners & other.winners).any()
    if not (isinstance(one, Intervals) and isinstance(other, Intervals)) or one.lower.shape != other.lower.shape:
        return False
    lower, upper = one.lower.maximum(other.lower), one.upper.minimum(other.upper)
    if one.margin is None and other.margin is None:  # Bounds that are apart by a rounding error may both pass.
        return bool((lower - upper > 1e-3 * lower.abs().maximum(upper.abs())).any())
    return one.margin is not None and other.margin is not None and bool((lower >= upper).any())
