"""The steps of reading and evaluating a batch that a user may replace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..errors import RepairError
from ..models.calling import main_output
from ..spec.requirements import Requirement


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


def output_of(result: Any, count: int, hooks: Hooks) -> Tensor:
    """The tensor that the labels are about, batch first."""
    try:
        output = main_output(result if hooks.read_output is None else hooks.read_output(result))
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
