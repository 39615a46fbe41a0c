"""Hash-based splitting of validation samples into the repair, selection and held-out splits.

A sample's key alone decides its split. Whether it fails only decides which set of that split it joins.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ..errors import RepairError
from .config import RepairConfig
from .hashing import split_fraction

_SELECTION_FRACTION = 0.2  # Of the samples that are not held out, this fraction forms the selection split.


@dataclass(frozen=True)
class Split:
    """The role of each validation loader, and the fractions into which a loader with the role "repair" is split."""

    roles: tuple[str, ...]
    holdout: float
    selects: bool

    @classmethod
    def of(cls, config: RepairConfig, names: Sequence[Any]) -> Self:
        """`names` has the dict key, or else the index, of each validation loader."""
        roles = _roles(config.roles, names)
        if "repair" not in roles and not config.spec:
            raise RepairError("No validation loader has the role 'repair', so there is nothing to repair. Give it one.")
        measured_elsewhere = "generalization" in roles and "drawdown" in roles
        return cls(roles, 0.0 if measured_elsewhere else config.holdout, config.selects)

    @property
    def has_one_held_out_split(self) -> bool:
        """Whether one held-out split measures both generalization and drawdown."""
        return not {"generalization", "drawdown"} & set(self.roles)

    @property
    def sets(self) -> list[str]:
        """The names of the sets that can get samples."""
        wanted = {
            "failures": True,
            "passing": True,
            "generalization": self.holdout > 0 or "generalization" in self.roles,
            "drawdown": self.holdout > 0 or "drawdown" in self.roles,
            "similar": not self.has_one_held_out_split and (self.holdout > 0 or "generalization" in self.roles),
            "reference": "reference" in self.roles,
            "selection": self.selects,
        }
        return [name for name, is_wanted in wanted.items() if is_wanted]

    def reads(self, loader: int) -> bool:
        return self.roles[loader] != "ignore" and (self.roles[loader] != "selection" or self.selects)

    def assign(self, loader: int, keys: Tensor, failed: Tensor) -> dict[str, Tensor]:
        """A mask over the batch for each set that it feeds."""
        role, draw = self.roles[loader], split_fraction(keys)
        if role == "generalization":
            return {role: failed, "similar": draw >= 0}
        if role != "repair":
            return {role: draw >= 0}
        held = draw < self.holdout
        masks = {"generalization": held & failed, "drawdown": held} if self.holdout else {}
        if self.selects and "selection" not in self.roles:
            masks["selection"] = draw >= 1 - _SELECTION_FRACTION * (1 - self.holdout)
        in_repair_split = ~held & ~masks.get("selection", held)
        masks = {name: mask for name, mask in masks.items() if name not in self.roles}
        if "generalization" in masks and not self.has_one_held_out_split:
            masks["similar"] = held
        return masks | {"failures": in_repair_split & failed, "passing": in_repair_split & ~failed}


def _roles(given: Sequence[str] | Mapping[Any, str] | None, names: Sequence[Any]) -> tuple[str, ...]:
    if given is None or isinstance(given, Mapping):
        given = given or {}
        if unknown := [key for key in given if key not in names and key not in range(len(names))]:
            raise RepairError(f"roles names no validation loader with {unknown[0]!r}. The loaders are {list(names)}.")
        return tuple(given.get(name, given.get(index, "repair")) for index, name in enumerate(names))
    if len(given) != len(names):
        raise RepairError(f"There are {len(given)} roles for {len(names)} validation loaders. Give one for each.")
    return tuple(given)
