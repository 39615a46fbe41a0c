"""Recognise a quantised model by the operators that it runs, and refuse other outputs that depend on their batch."""

from collections.abc import Sequence

import torch

from ..errors import RepairError
from ..models.runner import Runner
from ..spec.batches import batch_size
from .properties import CompiledProperty

_INTEGER = ("quantized", "quantize_per_tensor.", "quantize_per_channel.", "_int_mm", "int8pack")
_DYNAMIC = ("dynamic", "choose_qparams", "quantized_lstm", "quantized_gru")
_SIMULATED = ("aten.round", "fake_quant")


def depends_on_batch(properties: Sequence[CompiledProperty]) -> bool:
    """Whether quantisation makes an output depend on the rest of its batch. Any other such dependence is refused.

    Dynamic quantisation takes one activation scale for a whole batch. It may also run out of sight, in another runtime.
    """
    runner, has_regions = _batched_runner(properties), not all(prop.is_finite for prop in properties)
    if has_regions and _is_integer(runner):
        raise RepairError(
            f"{type(runner.model).__name__} is quantised, and nothing can be proved about segments, polygons or boxes "
            "through its rounding. Verify them on the floating-point model, and sampled Points on this one."
        )
    if _is_dynamic(runner) and not has_regions:
        return True
    try:
        runner.check_independent()
    except RepairError:
        may_round = _is_integer(runner) or _runs_any(runner, _SIMULATED) or not runner.trace.parameters_used()
        if has_regions or not may_round or not torch.equal(*(runner.both(runner.example)[1] for _ in range(2))):
            raise
        return True
    return False


def check_repairable(properties: Sequence[CompiledProperty]) -> None:
    """Refuse a quantised model, unless its scales are fixed and a floating-point last layer follows its integers."""
    runner = _batched_runner(properties)
    last = runner.trace.parameters_used()[-1:]
    if _is_dynamic(runner) or (_is_integer(runner) and not (last and runner.trace.is_affine_in(last, scores=True))):
        raise RepairError(
            f"{type(runner.model).__name__} is quantised, and its integer layers cannot be repaired. Repair the "
            "floating-point model, and pass the function that quantises it as deploy=."
        )
    runner.check_independent()


def _batched_runner(properties: Sequence[CompiledProperty]) -> Runner:
    """A runner that was probed on two inputs, if any property has two. One input shows no dependence on a batch."""
    prop = next((each for each in properties if batch_size(each.inputs) > 1), properties[0])
    is_enough = batch_size(prop.runner.example) > 1 or batch_size(prop.inputs) == 1
    return prop.runner if is_enough else Runner(prop.runner.model, prop.inputs)


def _runs_any(runner: Runner, words: Sequence[str]) -> bool:
    return any(word in name for name in runner.trace.operators for word in words)


def _is_integer(runner: Runner) -> bool:
    return _runs_any(runner, _INTEGER) and not _runs_any(runner, ["fake_quant"])


def _is_dynamic(runner: Runner) -> bool:
    quantising = [name for name in runner.trace.operators if "quant" in name or "qparams" in name]
    return any(word in name for name in quantising for word in _DYNAMIC)
