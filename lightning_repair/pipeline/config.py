"""The callbacks' arguments, checked when a callback is made: its options, and the user's own functions."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from ..core.job import Options
from ..decoupling.layers import LayerChoice
from ..errors import RepairError
from ..models.calling import main_output
from ..spec.requirements import Requirement

ROLES = ("repair", "generalization", "drawdown", "reference", "selection", "ignore")
SCHEDULES = ("validation", "fit_end", "request")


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
    submodule: str | None = None
    holdout: float = 0.25
    roles: Sequence[str] | Mapping[Any, str] | None = None
    when: str = "validation"
    every_n_validations: int = 1
    min_failures: int = 0
    max_failures: int = 1000
    max_samples: int = 5000
    max_bytes: int = 2**30
    apply: bool = False
    max_drawdown: float | None = None
    dirpath: str | os.PathLike[str] | None = None
    name: str = "repair"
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
        for name in ("every_n_validations", "min_failures", "max_failures", "max_samples", "max_bytes"):
            value, least = getattr(self, name), int(name != "min_failures")
            if not isinstance(value, Integral) or int(value) < least:
                raise RepairError(f"{name} is {value!r}. Give a whole number from {least} up.")
        check_choice("when", self.when, SCHEDULES)
        if self.when != "validation" and self.every_n_validations != 1:
            raise RepairError(f"every_n_validations has no meaning with when={self.when!r}. Leave one of them out.")
        if not isinstance(self.dirpath, str | os.PathLike | None) or "://" in str(self.dirpath):
            raise RepairError(f"dirpath is {self.dirpath!r}. Give the path of a local folder.")
        if self.apply and self.layer == "auto" and not self.plain:
            raise RepairError(
                "apply=True writes ordinary weights, but layer='auto' may choose a decoupled repair. Pass plain=True."
            )

    @property
    def selects(self) -> bool:
        """Whether anything is decided on a selection split."""
        return self.uses_module_loss or self.max_drawdown is not None or self.layer == "auto"


@dataclass(frozen=True, kw_only=True)
class Hooks:
    """The user's own functions. None stands for the built-in one."""

    read_batch: Callable[[Any], tuple[Any, Any]] | None = None
    read_output: Callable[[Any], Tensor] | None = None
    requirement: Callable[[Tensor], Requirement] | None = None
    is_failure: Callable[[Tensor, Tensor], Tensor] | None = None
    identify: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        for name, hook in vars(self).items():
            if hook is not None and not callable(hook):
                raise RepairError(f"{name} is a {type(hook).__name__}. Pass a function, or None.")


def output_of(result: Any, count: int, read_output: Callable[[Any], Tensor] | None = None) -> Tensor:
    """The tensor that the labels are about, batch first."""
    try:
        output = main_output(result if read_output is None else read_output(result))
    except RepairError as error:
        raise RepairError(f"{error} Or pass read_output=, a function from that result to the tensor.") from None
    if count == 1 and output.shape[:1] != (1,):
        output = output[None]
    if output.shape[:1] != (count,) or not output.is_floating_point():
        raise RepairError(
            f"For {count} samples forward returned {output.dtype} of shape {tuple(output.shape)}. "
            "Return floating-point scores, batch first, or pick them out with read_output=."
        )
    return output


def explain_not_plain(layer: str) -> str:
    return (
        f"apply=True writes ordinary weights, but a repair of layer '{layer}' is a decoupled model. "
        "Pass plain=True, repair the last layer, or leave apply out and serve result.model."
    )


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    if value not in choices:
        raise RepairError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")
