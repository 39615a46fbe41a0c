"""Near-duplicate detection between two sets, with a k-d tree, for inputs that were rounded or changed precision."""

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional as F

from .examples import Examples

# Two values are equal within these fractions of their range and of their magnitude. A thousandth of the range covers
# float16 and four decimals, and is a quarter of an 8-bit step. It applies only to inputs with at least `_MANY_VALUES`
# values, as smaller ones come that close by chance.
_RANGE_RTOL = 1e-3
_MAGNITUDE_RTOL = 2e-6
_MANY_VALUES = 16
_BLOCKS = 16  # The tree indexes each input by the means of this many blocks of its values.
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
    tolerance = _tolerance(ours, theirs).flatten()
    ours, theirs = ours.flatten(1), theirs.flatten(1)
    tree, step = KDTree(_block_means(theirs, tolerance)), max(1, _VALUES_AT_ONCE // len(tolerance))
    means = _block_means(ours, tolerance)
    distances, nearest = tree.query(means, p=torch.inf, distance_upper_bound=1.5)
    for number in (distances < torch.inf).nonzero()[0]:
        if ((theirs[nearest[number]] - ours[number]).abs() <= tolerance).all():
            found[number] = True
            continue
        for near in torch.tensor(tree.query_ball_point(means[number], 1.5, p=torch.inf)).split(step):
            found[number] |= ((theirs[near] - ours[number]).abs() <= tolerance).all(1).any()
    return found


def _tolerance(ours: Tensor, theirs: Tensor) -> Tensor:
    """The tolerance for each value. Each feature has its own range, and an image's pixels share one."""
    low, high = torch.minimum(ours.amin(0), theirs.amin(0)), torch.maximum(ours.amax(0), theirs.amax(0))
    low, high = low.double(), high.double()
    if low.squeeze().ndim > 1:
        low, high = low.min().expand_as(low), high.max().expand_as(high)
    size = torch.maximum(low.abs(), high.abs()).clamp(min=1e-30)
    return _MAGNITUDE_RTOL * size + (_RANGE_RTOL * (high - low) if low.numel() >= _MANY_VALUES else 0)


def _block_means(rows: Tensor, tolerance: Tensor) -> Tensor:
    """Block means in units of the tolerance, so that those of two copies differ by at most 1."""
    blocks, chunks = min(_BLOCKS, len(tolerance)), rows.split(max(1, _VALUES_AT_ONCE // len(tolerance)))
    return torch.cat([F.adaptive_avg_pool1d(chunk / tolerance, blocks) for chunk in chunks])
