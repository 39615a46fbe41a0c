"""A requirement on a finite set of inputs."""

from dataclasses import dataclass
from typing import Any

from ..errors import RepairError
from .batches import Index, as_batch, batch_size, take
from .requirements import Requirement


def check_requirement(requirement: Any, count: int) -> None:
    if not isinstance(requirement, Requirement):
        raise RepairError(
            f"The requirement is a {type(requirement).__name__}. "
            "Wrap it in Labels, AnyLabel, MultiLabel, Bounds or Halfspaces."
        )
    requirement.check_count(count)


@dataclass(frozen=True, eq=False)
class Points:
    """The requirement holds at each input.

    `inputs` is a tensor, a tuple of tensors (positional arguments) or a dict of them (keyword arguments), batch first.
    """

    inputs: Any
    requirement: Requirement

    def __post_init__(self) -> None:
        object.__setattr__(self, "inputs", as_batch(self.inputs, "The points' inputs"))
        check_requirement(self.requirement, len(self))

    def __len__(self) -> int:
        return batch_size(self.inputs)

    def take(self, index: Index) -> "Points":
        """The same requirement on some of the inputs."""
        return Points(take(self.inputs, index), self.requirement.take(index, len(self)))
