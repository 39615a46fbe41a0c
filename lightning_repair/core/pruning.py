"""The warning for a repair that changes the zeros of a pruned weight."""

from torch import nn

from ..models.copying import plain_name, uncompiled
from .patch import Patch

FILLED_ZEROS = "The repair fills in zeros"
"""How the warning starts."""

_PRUNED = 0.1  # A weight with this fraction of exact zeros counts as pruned. Training leaves almost none.


def filled_zeros(model: nn.Module, patch: Patch | None) -> str | None:
    """The warning, if the patch changes zeros of a pruned weight. A weight that is all zero is new, not pruned."""
    weights = {plain_name(name): weight for name, weight in uncompiled(model).named_parameters()}
    found = []
    for name, delta in patch.deltas.items() if patch else ():
        zeros = weights[name] == 0
        count = int(zeros.sum())
        if delta.ndim > 1 and _PRUNED * zeros.numel() <= count < zeros.numel():
            filled = int(delta[zeros.to(delta.device)].count_nonzero())
            found += [f"{filled:,} of the {count:,} in '{name}'"] * bool(filled)
    if not found:
        return None
    return (
        f"{FILLED_ZEROS} of pruned weights: {', '.join(found)}. Pruning them again voids the proof. "
        "Repair a layer that is not pruned, or repair while torch.nn.utils.prune's masks are still on."
    )
