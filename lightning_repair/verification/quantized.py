"""Recognise a quantised model by the operators that it runs, and say what can be claimed of it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ..errors import RepairError
from ..models.runner import Runner

_INTEGER = ("quantized", "quantize_per_tensor.", "quantize_per_channel.", "_int_mm", "int8pack")
_DYNAMIC = ("dynamic", "choose_qparams", "quantized_lstm", "quantized_gru")
_SIMULATED = ("aten.round", "fake_quant")


class _Operators(TorchDispatchMode):
    """The names of the operators that a model runs on its example."""

    def __init__(self, runner: Runner) -> None:
        super().__init__()
        self._names: set[str] = set()
        with self:
            runner.with_model(getattr(runner.model, "_described_by", runner.model)).both(runner.example)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # This spares the import of the compiler, which takes a second.

    def __torch_dispatch__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        self._names.add(str(func))
        return func(*args, **(kwargs or {}))

    def include(self, words: Sequence[str], *, among: Sequence[str] = ("",)) -> bool:
        return any(word in name for name in self._names if any(a in name for a in among) for word in words)

    @property
    def are_integer(self) -> bool:
        return self.include(_INTEGER) and not self.include(["fake_quant"])

    @property
    def are_dynamic(self) -> bool:
        return self.include(_DYNAMIC, among=["quant", "qparams"])


def depends_on_batch(runner: Runner, *, regions: bool) -> bool:
    """Whether quantisation makes an output depend on the rest of its batch. Any other such dependence is refused.

    Dynamic quantisation takes one activation scale for a whole batch. It may also run out of sight, in another runtime.
    """
    operators = _Operators(runner)
    if regions and operators.are_integer:
        raise RepairError(
            f"{type(runner.model).__name__} is quantised, and nothing can be proved about segments, polygons or boxes "
            "through its rounding. Verify them on the floating-point model, and sampled Points on this one."
        )
    if operators.are_dynamic and not regions:
        return True
    try:
        runner.check_independent()
    except RepairError:
        may_round = operators.are_integer or operators.include(_SIMULATED) or not runner.trace.parameters_used()
        if regions or not may_round or not torch.equal(*(runner.both(runner.example)[1] for _ in range(2))):
            raise
        return True
    return False


def check_repairable(runner: Runner) -> None:
    """Refuse a quantised model, unless its scales are fixed and a floating-point last layer follows its integers."""
    operators, last = _Operators(runner), runner.trace.parameters_used()[-1:]
    if operators.are_dynamic or (operators.are_integer and not (last and runner.trace.is_affine_in(last, scores=True))):
        raise RepairError(
            f"{type(runner.model).__name__} is quantised, and its integer layers cannot be repaired. Repair the "
            "floating-point model, and pass the function that quantises it as deploy=."
        )
    runner.check_independent()
