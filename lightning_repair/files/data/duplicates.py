"""Find the same input in two sets, though one was rounded or stored in another precision."""

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional as F

from .examples import Examples

# Two values are the same within these shares of their range and of their size. A thousandth of the range covers
# float16 and four decimals, and is a quarter of a step of 8 bits. Inputs of few values come so close by chance.
_SHARE_OF_RANGE = 1e-3
_SHARE_OF_SIZE = 2e-6
_MANY_VALUES = 16
_BLOCKS = 16  # inputs are first compared by the means of this many runs of their values
_VALUES_AT_ONCE = 2**22


def copies(examples: Examples, others: Examples) -> Tensor:
    """For each corner of `examples`, whether `others` has it too."""
    ours, theirs = examples.inputs, others.inputs
    if not (isinstance(ours, Tensor) and isinstance(theirs, Tensor) and ours.is_floating_point()):
        known = set(others.digests())
        return torch.tensor([digest in known for digest in examples.digests()])
    found = torch.zeros(len(ours), dtype=torch.bool)
    if ours.shape[1:] != theirs.shape[1:]:
        return found
    slack = _slack(ours, theirs).flatten()
    ours, theirs = ours.flatten(1), theirs.flatten(1)
    tree, step = KDTree(_outline(theirs, slack)), max(1, _VALUES_AT_ONCE // len(slack))
    outlines = _outline(ours, slack)
    distances, nearest = tree.query(outlines, p=torch.inf, distance_upper_bound=1.5)
    for number in (distances < torch.inf).nonzero()[0]:
        if ((theirs[nearest[number]] - ours[number]).abs() <= slack).all():
            found[number] = True
            continue
        for near in torch.tensor(tree.query_ball_point(outlines[number], 1.5, p=torch.inf)).split(step):
            found[number] |= ((theirs[near] - ours[number]).abs() <= slack).all(1).any()
    return found


def _slack(ours: Tensor, theirs: Tensor) -> Tensor:
    """Each feature has a range of its own, and an image's pixels share one."""
    low, high = torch.minimum(ours.amin(0), theirs.amin(0)), torch.maximum(ours.amax(0), theirs.amax(0))
    low, high = low.double(), high.double()
    if low.squeeze().ndim > 1:
        low, high = low.min().expand_as(low), high.max().expand_as(high)
    size = torch.maximum(low.abs(), high.abs()).clamp(min=1e-30)
    return _SHARE_OF_SIZE * size + (_SHARE_OF_RANGE * (high - low) if low.numel() >= _MANY_VALUES else 0)


def _outline(rows: Tensor, slack: Tensor) -> Tensor:
    """Means in units of the slack, so that those of two copies differ by at most 1."""
    blocks, chunks = min(_BLOCKS, len(slack)), rows.split(max(1, _VALUES_AT_ONCE // len(slack)))
    return torch.cat([F.adaptive_avg_pool1d(chunk / slack, blocks) for chunk in chunks])
