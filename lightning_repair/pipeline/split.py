"""Which set each validation sample belongs to. Its key alone decides the side; failing only decides the set on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ..errors import RepairError
from .config import RepairConfig
from .hashing import share_of


@dataclass(frozen=True)
class Split:
    roles: tuple[str, ...]
    holdout: float
    selects: bool
    selection_fraction: float
    """Of the samples that are not held out, the fraction in the selection split, if no loader gives that."""

    @classmethod
    def of(cls, plan: RepairConfig, names: Sequence[Any]) -> Self:
        """`names` has the dict key, or else the index, of each validation loader."""
        roles = _roles(plan.roles, names)
        if "repair" not in roles and not plan.spec:
            raise RepairError("No validation loader has the role 'repair', so there is nothing to repair. Give it one.")
        measured_elsewhere = "generalization" in roles and "drawdown" in roles
        return cls(roles, 0.0 if measured_elsewhere else plan.holdout, plan.selects, plan.selection_share)

    @property
    def has_one_source(self) -> bool:
        """Whether the samples that are like the repair set are also the ordinary ones."""
        return not {"generalization", "drawdown"} & set(self.roles)

    @property
    def sets(self) -> list[str]:
        """The names of the sets that can get samples."""
        wanted = {
            "failures": True,
            "passing": True,
            "generalization": self.holdout > 0 or "generalization" in self.roles,
            "drawdown": self.holdout > 0 or "drawdown" in self.roles,
            "similar": not self.has_one_source and (self.holdout > 0 or "generalization" in self.roles),
            "reference": "reference" in self.roles,
            "selection": self.selects,
        }
        return [name for name, is_wanted in wanted.items() if is_wanted]

    def reads(self, loader: int) -> bool:
        return self.roles[loader] != "ignore" and (self.roles[loader] != "selection" or self.selects)

    def assign(self, loader: int, keys: Tensor, failed: Tensor) -> dict[str, Tensor]:
        """A mask over the batch for each set that it feeds."""
        role, share = self.roles[loader], share_of(keys)
        if role == "generalization":
            return {role: failed, "similar": share >= 0}
        if role != "repair":
            return {role: share >= 0}
        held = share < self.holdout
        masks = {"generalization": held & failed, "drawdown": held} if self.holdout else {}
        if self.selects and "selection" not in self.roles:
            masks["selection"] = share >= 1 - self.selection_fraction * (1 - self.holdout)
        free = ~held & ~masks.get("selection", held)
        masks = {name: mask for name, mask in masks.items() if name not in self.roles}
        if "generalization" in masks and not self.has_one_source:
            masks["similar"] = held
        return masks | {"failures": free & failed, "passing": free & ~failed}


def _roles(given: Sequence[str] | Mapping[Any, str] | None, names: Sequence[Any]) -> tuple[str, ...]:
    if given is None or isinstance(given, Mapping):
        given = given or {}
        if unknown := [key for key in given if key not in names and key not in range(len(names))]:
            raise RepairError(f"roles names no validation loader with {unknown[0]!r}. The loaders are {list(names)}.")
        return tuple(given.get(name, given.get(index, "repair")) for index, name in enumerate(names))
    if len(given) != len(names):
        raise RepairError(f"There are {len(given)} roles for {len(names)} validation loaders. Give one for each.")
    return tuple(given)
