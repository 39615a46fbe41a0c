"""Decide whether a model meets a specification."""

import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from ..deadline import Deadline, Progress
from ..errors import NOT_A_PROOF, OutOfTime, listed
from ..models.calling import call, to_model
from ..models.copying import isolated_eval_mode, working_copy
from ..models.devices import cpu_by_default
from ..spec.batches import Batch, take, tensors
from ..spec.properties import Property, Specification, for_model, inputs_of, names_of, properties_of
from .black_box import check_alone_and_batched
from .points import TIME_LIMIT, CheckResult
from .polytopes import MAX_REGIONS
from .properties import CompiledProperty, Runners
from .quantized import depends_on_batch

_SHOWN_VALUES = 16


@dataclass(frozen=True, kw_only=True)
class Report:
    """What `verify` found. It prints as a few sentences."""

    holds: bool
    """Whether all is proved: nothing fails, and nothing is undecided."""
    worst: float
    """The largest violation, margin included; 0 if there is none. For a box, that of its counterexample."""
    failing: tuple[int, ...]
    """The inputs, segments, polygons and boxes that fail, counted through the specification's properties in order."""
    counterexamples: Tensor | list[Any] = field(repr=False)
    """Inputs on which the model fails: one batch if the inputs are tensors of one shape, else a list of single ones."""
    undecided: tuple[int, ...] = ()
    """Those that are neither proved nor refuted, counted in the same way."""
    positions: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    """With a label for each position: those that fail, each as `(input, *position)`."""
    reasons: dict[int, str] = field(default_factory=dict, repr=False)
    """For each number in `undecided`, why it is undecided."""
    timed_out: bool = False
    """Whether the time limit left something undecided."""
    notes: tuple[str, ...] = ()
    """What limits the claim, such as that the outputs depend on the batch and so were only tested."""
    _names: Sequence[str] = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        def named(numbers: Sequence[int]) -> str:
            return listed([self._names[number] if self._names else number for number in numbers])

        lines = ["The specification holds."] if self.holds else []
        if self.failing:
            lines.append(f"Failing ({len(self.failing):,}): {named(self.failing)}.")
            lines[-1] += f" Largest violation: {self.worst:.3g}."
        if len(self.counterexamples):
            lines.append(f"First counterexample: {_shown(self.counterexamples[0])}")
        for why in dict.fromkeys(map(self.reasons.get, self.undecided)):
            some = [number for number in self.undecided if self.reasons.get(number) == why]
            lines.append(f"Undecided ({len(some):,}): {named(some)}" + (f": {why.rstrip('.')}." if why else "."))
        return "\n".join([*lines, *self.notes])


@cpu_by_default()
def verify(
    model: nn.Module,
    spec: Specification,
    *,
    time_limit: float | None = None,
    max_regions: int = MAX_REGIONS,
    progress: Progress = True,
) -> Report:
    """Check `model`, in eval mode and its own precision, at every input that the specification covers.

    Args:
        model: Any module. A dynamically quantised one is tested on points, alone and in batches, with a warning.
        spec: `Points`, `Segments`, `Polygons`, `Boxes`, `Completions` or a `Suite`, or a list of them.
        time_limit: Seconds for the whole call. With none, the search of boxes stops after a fixed amount of work.
        max_regions: Refuse segments and polygons with more linear regions than this.
        progress: Whether a long search of boxes shows a line on stderr, or a function to call with that line.
    """
    properties = properties_of(for_model(spec, model), margin=0.0)
    with isolated_eval_mode(), closing(deadline := Deadline(time_limit)):
        compiled = Runners(working_copy(model)).compile(properties, deadline, max_regions)
        boxes = [prop for prop in compiled if prop.is_box]
        deadline.progress = progress if boxes else False
        found: dict[CompiledProperty, CheckResult] = {}
        if batch_dependent := depends_on_batch(compiled):
            warnings.warn(NOT_A_PROOF, stacklevel=3)
            with suppress(OutOfTime):
                found = _tested([prop for prop in compiled if not prop.is_generated], deadline)
        found |= {prop: _checked(prop) for prop in compiled if prop not in found and not prop.is_box}
        for done, prop in enumerate(boxes):  # Boxes go last, and have equal fractions of the remaining time.
            with deadline.leaving(1 - 1 / (len(boxes) - done)):
                found[prop] = _checked(prop)
    results = [found[prop] for prop in compiled]
    rows = list(zip(accumulate(map(len, properties), initial=0), compiled, results, strict=False))
    broken = torch.cat([each.broken.cpu() for each in results]).nonzero()[:, 0].tolist()
    reasons = {first + i: why for first, _, result in rows for i, why in result.undecided.items()}
    return Report(
        holds=not broken,
        worst=max(0.0, *(float(each.violation.max()) for each in results)),
        failing=tuple(number for number in broken if number not in reasons),
        counterexamples=_gathered([example for each in results for example in each.counterexamples], properties),
        undecided=tuple(reasons),
        positions=tuple((first + i, *at) for first, prop, result in rows for i, *at in prop.positions(result)),
        reasons=reasons,
        timed_out=TIME_LIMIT in reasons.values(),
        notes=(NOT_A_PROOF,) * batch_dependent,
        _names=names_of(spec),
    )


def _tested(points: list[CompiledProperty], deadline: Deadline) -> dict[CompiledProperty, CheckResult]:
    """The results of running the points alone and in batches."""

    def run(batch: Batch) -> Any:
        return call(model := points[0].runner.model, to_model(model, batch))

    found, _ = check_alone_and_batched(run, points, deadline.check)
    return {p: replace(r, counterexamples=[take(p.inputs, row) for row in r.failed_runs]) for p, r in found.items()}


def _checked(prop: CompiledProperty) -> CheckResult:
    try:
        return prop.check(prop.runner.model, counterexamples=True)
    except OutOfTime:
        every = torch.ones(count := len(prop.source), dtype=torch.bool)
        return CheckResult(torch.zeros(count), every, undecided=dict.fromkeys(range(count), TIME_LIMIT))


def _gathered(found: list[Any], properties: list[Property]) -> Tensor | list[Any]:
    batches = [inputs_of(prop) for prop in properties]
    if not all(isinstance(batch, Tensor) for batch in batches) or len({t.shape[1:] for t in tensors(batches)}) > 1:
        return found
    return torch.stack([single.to(found[0].device) for single in found]) if found else tensors(batches)[0][:0]


def _shown(example: Any) -> str:
    """The first values of an input, with the digits that reproduce them."""
    if isinstance(example, str) or not tensors(example):
        return repr(example)
    values = [tensor.flatten().cpu() for tensor in tensors(example)]
    arrays = [(each.float() if each.dtype == torch.bfloat16 else each).numpy() for each in values]
    return ", ".join(f"[{listed(list(array), _SHOWN_VALUES)}]" for array in arrays)
