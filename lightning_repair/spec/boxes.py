"""A requirement on every input of some axis-aligned boxes."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import RepairError
from .batches import Index
from .points import check_requirement
from .polytopes import real_inputs, real_pair
from .requirements import Requirement


@dataclass(frozen=True, eq=False)
class Boxes:
    """The requirement holds at every input between each `lower` and its `upper`. Both are `(n, *input_shape)`."""

    lower: Any
    upper: Any
    requirement: Requirement

    def __post_init__(self) -> None:
        lower, upper = real_pair(self.lower, self.upper, "boxes", ("lower corners", "upper corners"))
        if (empty := (lower > upper).reshape(len(lower), -1).any(1)).any():
            raise RepairError(
                f"Box {int(empty.nonzero()[0])} has a lower corner above its upper one, so it holds no input. "
                "Swap or correct them."
            )
        vars(self).update(lower=lower, upper=upper)
        check_requirement(self.requirement, len(self))

    @classmethod
    def around(cls, inputs: Any, radius: Any, requirement: Requirement, clip: Any = None) -> "Boxes":
        """The ℓ∞ ball around each input, cut to `clip=(low, high)`.

        `radius`, `low` and `high` are numbers, or broadcast to the inputs. Failing that, they are one for each input.
        """
        inputs = real_inputs(inputs, "The boxes' centres")
        inputs = inputs.to(torch.promote_types(inputs.dtype, torch.float32))  # Half precision could shrink the radius.
        radius = _broadcast(radius, inputs, "The radius")
        if not (radius.isfinite() & (radius >= 0)).all():
            raise RepairError("The radius is negative or infinite. Give a number from 0 up.")
        lower, upper = inputs - radius, inputs + radius
        if clip is None:
            return cls(lower, upper, requirement)
        if not isinstance(clip, tuple | list) or len(clip) != 2:
            raise RepairError(f"clip is {clip!r}. Give (low, high), such as (0, 1).")
        low, high = (
            _broadcast(free if side is None else side, inputs, "clip")
            for side, free in zip(clip, (-torch.inf, torch.inf), strict=True)
        )
        lower, upper = lower.maximum(low), upper.minimum(high)
        if (outside := (lower > upper).reshape(len(lower), -1).any(1)).any():
            raise RepairError(
                f"No part of the ball around input {int(outside.nonzero()[0])} lies within clip. "
                "Give clip as (low, high), in the units of the inputs."
            )
        return cls(lower, upper, requirement)

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, index: Index) -> "Boxes":
        """The same requirement on some of the boxes."""
        return Boxes(self.lower[index], self.upper[index], self.requirement.take(index, len(self)))

    @property
    def corners(self) -> Tensor:
        """Every lower corner, then every upper one."""
        return torch.cat([self.lower, self.upper])

    def sample(self, count: int, generator: torch.Generator, outwards: int) -> Tensor:
        amounts = (0.5 + outwards * (torch.rand(count, *self.lower.shape, generator=generator) - 0.5)).clamp(0, 1)
        return self.lower.lerp(self.upper, amounts.to(self.lower)).transpose(0, 1)


def _broadcast(value: Any, inputs: Tensor, name: str) -> Tensor:
    try:
        values = torch.as_tensor(value, dtype=inputs.dtype, device=inputs.device).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise RepairError(f"{name} is not a number or an array of them. Pass one.") from error
    if values.isnan().any():
        raise RepairError(f"{name} holds NaN. Give numbers.")
    sizes = zip(values.shape[::-1], inputs.shape[::-1], strict=False)
    broadcasts = values.ndim <= inputs.ndim and all(own in (1, size) for own, size in sizes)
    is_one_each = values.shape == inputs.shape[:1] and values.numel() > 1 and inputs.ndim > 1
    if broadcasts != is_one_each:
        return values if broadcasts else values.reshape(-1, *[1] * (inputs.ndim - 1))
    raise RepairError(
        f"{name} has shape {tuple(values.shape)}, which {'is ambiguous for' if broadcasts else 'does not fit'} inputs "
        f"of shape {tuple(inputs.shape)}. Give a number, or as many axes as the inputs have."
    )
