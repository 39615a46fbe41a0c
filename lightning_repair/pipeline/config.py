"""The options of a round, which is one repair by a callback."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ..core.job import Options
from ..decoupling.layers import LayerChoice
from ..errors import RepairError

ROLES = ("repair", "generalization", "drawdown", "reference", "selection", "ignore")


@dataclass(frozen=True, kw_only=True, eq=False)
class RepairConfig:
    """The fields and their defaults are `RepairCallback`'s arguments."""

    layer: LayerChoice = None
    norm: str = "l1"
    solver: Any = "auto"
    plain: bool = False
    max_change: float | None = None
    time_limit: float | None = 600.0
    reference: Any = True
    keep: Any = None
    spec: tuple[Any, ...] = ()
    holdout: float = 0.25
    roles: Sequence[str] | Mapping[Any, str] | None = None
    min_failures: int = 0
    max_failures: int = 1000
    max_samples: int = 5000
    max_bytes: int = 2**30
    apply: bool = False
    max_drawdown: float | None = None
    selection_share: float = 0.2
    """Of the samples that are not held out, the fraction that forms the selection split, where one is needed."""
    uses_module_loss: bool = False
    """Whether to capture the module's own validation loss, by which candidates are compared on a selection split."""

    def __post_init__(self) -> None:
        Options(norm=self.norm, solver=self.solver, max_change=self.max_change, time_limit=self.time_limit)
        for name in ("reference", "keep"):
            if isinstance(getattr(self, name), Iterator):
                raise RepairError(f"{name} is an iterator, which only one round could read. Pass a batch or a loader.")
        if isinstance(self.keep, bool):
            raise RepairError(f"keep is {self.keep}. Pass the inputs whose predictions must not change.")
        if isinstance(self.roles, str):
            raise RepairError(f"roles is the string {self.roles!r}. Give a list with a role for each loader.")
        for role in self.roles.values() if isinstance(self.roles, Mapping) else self.roles or ():
            check_choice("A role", role, ROLES)
        if not isinstance(self.holdout, Real) or not 0 <= self.holdout < 1:
            raise RepairError(f"holdout is {self.holdout!r}. Give a fraction from 0 up to, but not including, 1.")
        if self.max_drawdown is not None and not (isinstance(self.max_drawdown, Real) and abs(self.max_drawdown) <= 1):
            raise RepairError(f"max_drawdown is {self.max_drawdown!r}. Give a fraction: 0.01 is one point of accuracy.")
        for name in ("min_failures", "max_failures", "max_samples", "max_bytes"):
            check_count(name, getattr(self, name), least=int(name != "min_failures"))
        if self.apply and self.layer == "auto" and not self.plain:
            raise RepairError(
                "apply=True writes ordinary weights, but layer='auto' may choose a decoupled repair. Pass plain=True."
            )

    @property
    def selects(self) -> bool:
        """Whether anything is decided on a selection split."""
        return self.uses_module_loss or self.max_drawdown is not None or self.layer == "auto"


def explain_not_plain(layer: str) -> str:
    return (
        f"apply=True writes ordinary weights, but a repair of layer '{layer}' is a decoupled model. "
        "Pass plain=True, repair the last layer, or leave apply out and serve result.model."
    )


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise RepairError(f"{name} is {value!r}. Give a whole number from {least} up.")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    if value not in choices:
        raise RepairError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")
