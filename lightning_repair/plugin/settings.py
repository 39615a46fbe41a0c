"""The callback's arguments, checked when it is made."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from ..core.job import Options
from ..errors import RepairError
from ..spec.requirements import Requirement

MOMENTS = ("validation", "fit_end", "request")
ROLES = ("repair", "generalization", "drawdown", "reference", "selection", "ignore")


@dataclass(frozen=True, kw_only=True)
class Hooks:
    """The user's own steps. None means the built-in one."""

    read_batch: Callable[[Any], tuple[Any, Any]] | None = None
    read_output: Callable[[Any], Tensor] | None = None
    requirement: Callable[[Tensor], Requirement] | None = None
    is_failure: Callable[[Tensor, Tensor], Tensor] | None = None
    identify: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        for name, hook in vars(self).items():
            if hook is not None and not callable(hook):
                raise RepairError(f"{name} is a {type(hook).__name__}. Pass a function, or None.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    layer: str | None
    norm: str
    solver: Any
    plain: bool
    max_change: float | None
    time_limit: float | None
    reference: Any
    keep: Any
    spec: tuple[Any, ...]
    submodule: str | None
    holdout: float
    roles: Sequence[str] | Mapping[Any, str] | None
    when: str
    every_n_validations: int
    min_failures: int
    max_failures: int
    max_samples: int
    max_bytes: int
    apply: bool
    max_drawdown: float | None
    name: str

    def __post_init__(self) -> None:
        Options(norm=self.norm, solver=self.solver, max_change=self.max_change, time_limit=self.time_limit)
        for name in ("reference", "keep"):
            if isinstance(getattr(self, name), Iterator):
                raise RepairError(f"{name} is an iterator, which only one round could read. Pass a batch or a loader.")
        if isinstance(self.keep, bool):
            raise RepairError(f"keep is {self.keep}. Pass the inputs whose predictions must not change.")
        check_choice("when", self.when, MOMENTS)
        if isinstance(self.roles, str):
            raise RepairError(f"roles is the string {self.roles!r}. Give a list with a role for each loader.")
        for role in self.roles.values() if isinstance(self.roles, Mapping) else self.roles or ():
            check_choice("A role", role, ROLES)
        if not isinstance(self.holdout, Real) or not 0 <= self.holdout < 1:
            raise RepairError(f"holdout is {self.holdout!r}. Give a share from 0 up to, but not including, 1.")
        if self.max_drawdown is not None and not (isinstance(self.max_drawdown, Real) and abs(self.max_drawdown) <= 1):
            raise RepairError(f"max_drawdown is {self.max_drawdown!r}. Give a fraction: 0.01 is one point of accuracy.")
        for name in ("every_n_validations", "min_failures", "max_failures", "max_samples", "max_bytes"):
            value, least = getattr(self, name), int(name != "min_failures")
            if not isinstance(value, Integral) or int(value) < least:
                raise RepairError(f"{name} is {value!r}. Give a whole number from {least} up.")
        if self.when != "validation" and self.every_n_validations != 1:
            raise RepairError(f"every_n_validations has no meaning with when={self.when!r}. Leave one of them out.")
        if self.apply and self.layer == "auto" and not self.plain:
            raise RepairError(
                "apply=True writes ordinary weights, but layer='auto' may choose a decoupled repair. Pass plain=True."
            )

    @property
    def selects(self) -> bool:
        """Whether anything is decided on a selection split."""
        return self.max_drawdown is not None or self.layer == "auto"


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    if value not in choices:
        raise RepairError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")
