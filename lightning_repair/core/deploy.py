"""`deploy=`: check a specification in the formats that ship, and raise its margins until it holds in all of them.

A minimal repair leaves each case on its margin, where the rounding of an export can undo it. So the repair is
exported and run, each margin is raised by what the export's error calls for, and the repair is solved again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from types import SimpleNamespace
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..deadline import Deadline
from ..errors import NOT_A_PROOF, OutOfTime, RepairError, listed
from ..models.calling import arguments, call, first_float, to_model
from ..models.copying import isolated_eval_mode, private_copy, working_copy
from ..models.devices import cpu_by_default
from ..spec.batches import Batch
from ..spec.properties import Property, Specification, is_region, names_of, properties_of, tightened
from ..spec.requirements import DEFAULT_MARGIN
from ..verification.black_box import check_alone_and_batched
from ..verification.points import CheckResult
from ..verification.properties import CompiledProperty, Runners
from .result import Result, Status

Export = Callable[[nn.Module], Callable[..., Any]]
Deploy = str | torch.dtype | Export | Sequence[str | torch.dtype | Export] | None
Solve = Callable[[list[Property], Result | None], Result]

_PRECISIONS = {"float16": torch.float16, "bfloat16": torch.bfloat16}
_ROUNDS = 16
_STUCK_ROUNDS = 7  # A case that fails so many rounds in a row is taken to be beyond the reach of margins.
# Every margin is raised by this many standard deviations of the export's error, and by more with each round. They were
# tuned on int8 exports of an MLP for UCI Letter: starting at 2 saved two rounds, but added a tenth to the flips.
_DEVIATIONS, _MORE_DEVIATIONS = 1.0, 0.125
_BATCH_DEVIATIONS = 1.0  # These are added where an output depends on its batch, for the batches that were not tried.
_OVERSHOOT = 0.1  # A failing case gets a margin of its error and this fraction more, which grows if it fails again.
_OUTLIER = 4.5  # Errors are clipped to this multiple of their median, as an export can saturate on a few cases.
_NEAR = 4.0  # Only cases within this many deviations of their margin count towards the deviation.
_RESERVED = 0.25  # Each solve leaves this fraction of the remaining time for the export and for later rounds.


@dataclass(frozen=True)
class Failure:
    where: str
    """The formats, and how the case was run in each: "in float16 alone and in a batch"."""
    output: Tensor | None
    """What the first of those formats returned. None for a prompt."""


@dataclass(frozen=True)
class DeployReport:
    deployed: tuple[Callable[..., Any], ...]
    """The callables that were checked, one for each format."""
    failing: dict[int, Failure]
    """By the number of the case, counted through the specification's properties in order."""
    violation: Tensor
    """Each case's largest violation in any format."""
    notes: tuple[str, ...]
    """What limits the claim."""


def formats_of(deploy: Deploy) -> dict[str, Export]:
    """The export functions, under the names that messages call them by."""
    formats: dict[str, Export] = {}
    for number, each in enumerate(deploy if isinstance(deploy, list | tuple) else [] if deploy is None else [deploy]):
        if isinstance(each, str | torch.dtype) and (name := str(each).removeprefix("torch.")) in _PRECISIONS:
            formats[name] = partial(_in_precision, _PRECISIONS[name])
        elif callable(each) and not isinstance(each, nn.Module):
            name = getattr(getattr(each, "func", each), "__name__", "")
            formats[name if name.isidentifier() and name not in formats else f"deploy[{number}]"] = each
        else:
            given = f"a {type(each).__name__}" if isinstance(each, nn.Module) else repr(each)
            raise RepairError(
                f"deploy holds {given}. Give 'float16', 'bfloat16', or a function that takes a module and returns its "
                "export as a callable on a batch. For int8, that function quantises the module."
            )
    return formats


@cpu_by_default()
def check_deployed(
    model: nn.Module, spec: Specification, deploy: Deploy, deadline: Deadline | None = None
) -> DeployReport:
    """Export copies of `model`, and run every case in each format, alone and in batches.

    Call this outside `exact_eval_mode`: an export is made and run under the user's own settings.
    """
    properties, deadline = _testable(spec), deadline or Deadline()
    return _check(_compiled(model, properties, deadline), model, formats_of(deploy), deadline)


@cpu_by_default()
def repair_for_deployment(
    spec: Specification, deploy: Deploy, solve: Solve, deadline: Deadline, *, margin: float = DEFAULT_MARGIN
) -> Result:
    """Call `solve(properties, previous result)`, which gives ordinary weights, until its model holds in every format.

    `margin` is what a suite's cases that state none are repaired to. In the formats, they only have to be right.
    """
    aimed, formats = properties_of(spec, margin=margin), formats_of(deploy)
    if not formats:
        return solve(aimed, None)
    required, names = _testable(spec), names_of(spec)
    raised, streaks = torch.zeros(2, len(names), dtype=torch.float64)
    with deadline.leaving(_RESERVED):
        first = result = solve(aimed, None)
    if first.model is None:
        return first
    report, before = None, None
    try:
        for done in range(1, _ROUNDS + 1):
            if result.model is None:
                why = f"no repair was found with higher margins ({result.message})"
                break
            compiled = _compiled(result.model, required, deadline)
            report = _check(compiled, result.model, formats, deadline)
            if not report.failing:
                return _passed(result, first, report, formats, float(raised.max()), done)
            violation, failing = _violation(compiled), torch.zeros_like(raised, dtype=torch.bool)
            failing[list(report.failing)] = True
            streaks = (streaks + 1) * failing
            if report.violation.isposinf().any():
                why = "the outputs there are infinite or NaN, which no margin can prevent"
                break
            if done == _ROUNDS or streaks.max() >= _STUCK_ROUNDS or (before is not None and violation.equal(before)):
                why = f"{done} rounds of raising margins did not change that"
                break
            spare = (_violation(_compiled(result.model, aimed, deadline)) - violation).nan_to_num(0.0, 0.0, 0.0)
            deviations = _DEVIATIONS + _MORE_DEVIATIONS * (done - 1)
            deviations += _BATCH_DEVIATIONS * any(NOT_A_PROOF in note for note in report.notes)
            needed = _needed(required, violation, report.violation, streaks, deviations)
            raised, before = raised.maximum(needed - spare), violation
            stricter = list(map(tightened, aimed, raised.split([len(each) for each in aimed])))
            with deadline.leaving(_RESERVED):
                result = solve(stricter, result)
    except OutOfTime:
        result, why = replace(result, timed_out=True), "the time limit passed"
    return _failed(result, report, names, why)


def _needed(properties: list[Property], exact: Tensor, deployed: Tensor, streaks: Tensor, deviations: float) -> Tensor:
    """How far inside its requirement each case should be, given its violation before the export and after it.

    `streaks` counts the rounds in a row that each case has failed.
    """
    error, failing = (deployed - exact).nan_to_num(0.0, 0.0, 0.0), streaks > 0
    # All labels are measured in logits. Any other property has a scale of its own.
    scale = torch.cat([torch.full((len(p),), -1 if p.requirement.on_scores else i) for i, p in enumerate(properties)])
    needed = (1 + _OVERSHOOT * streaks**2) * error * failing
    for group in (scale == each for each in scale.unique()):
        near = group & (failing | (exact >= exact[group].max() - _NEAR * _deviation(error[group])))
        needed[group] = needed[group].clamp(min=deviations * _deviation(error[near]))
    # A label that ties after rounding shows no error to go by.
    return needed.maximum(DEFAULT_MARGIN * (failing & (scale < 0) & (deployed <= 0)))


def _deviation(values: Tensor) -> float:
    sizes = values.abs()
    typical = sizes[sizes >= 1e-3 * sizes.max()].median()  # Only batches may differ, and then many errors are zero.
    return float(sizes.clamp(max=_OUTLIER * float(typical)).square().mean().sqrt())


def _testable(spec: Specification) -> list[Property]:
    properties = properties_of(spec, margin=0.0)
    if regions := dict.fromkeys(type(each).__name__ for each in properties if is_region(each)):
        raise RepairError(
            f"{' and '.join(regions)} cannot be proved through deploy=: an exported or rounded model can only be run, "
            "on finitely many inputs. Prove them without deploy=, or give Points sampled from them."
        )
    return properties


def _compiled(model: nn.Module, properties: list[Property], deadline: Deadline) -> list[CompiledProperty]:
    with isolated_eval_mode():
        return Runners(working_copy(model)).compile(properties, deadline)


def _violation(compiled: list[CompiledProperty]) -> Tensor:
    with isolated_eval_mode():
        return torch.cat([each.check(each.runner.model).violation for each in compiled])


def _check(
    compiled: list[CompiledProperty], model: nn.Module, formats: dict[str, Export], deadline: Deadline
) -> DeployReport:
    firsts = list(accumulate((len(each.source) for each in compiled), initial=0))
    points = [each for each in compiled if not each.is_generated]
    violation = torch.full((firsts[-1],), -torch.inf, dtype=torch.float64)
    deployed = []
    noted: dict[str, list[str]] = {}  # Each note has the formats that it is about.
    failing: dict[int, Failure] = {}
    for name, export in formats.items():
        deadline.say(f"checking the model in {name}")
        with torch.random.fork_rng(devices=[]):
            deployed.append(exported := export(private_copy(model)))
            if not callable(exported):
                raise RepairError(f"{name} returned a {type(exported).__name__}. Return a callable on a batch.")
            with torch.no_grad():
                results, limits = check_alone_and_batched(partial(_run, exported), points, deadline.check)
        for note in limits:
            noted.setdefault(note, []).append(name)
        for first, each in zip(firsts, compiled, strict=False):
            result = results.get(each) or _generated(exported, name, each.source, deadline)
            own = violation[first : first + len(each.source)]
            own.copy_(own.maximum(result.violation))
            for row in result.broken.nonzero()[:, 0].tolist():
                way, output = result.failed_runs.get(row, ("", None))
                failure = Failure(f"in {name} {way}".strip(), output)
                if known := failing.get(first + row):
                    failure = replace(known, where=f"{known.where}, and {failure.where}")
                failing[first + row] = failure
    notes = tuple(f"In {' and '.join(names)}: {note}" for note, names in noted.items())
    return DeployReport(tuple(deployed), dict(sorted(failing.items())), violation, notes)


def _generated(exported: Any, name: str, prompts: Property, deadline: Deadline) -> CheckResult:
    if not isinstance(exported, nn.Module):
        raise RepairError(f"Completions are checked with generate, but {name} returns no module. Return one.")
    (compiled,) = _compiled(exported, [prompts], deadline)
    with isolated_eval_mode():
        return compiled.check(compiled.runner.model, counterexamples=True)


def _run(exported: Callable[..., Any], batch: Batch) -> Any:
    """Call an export as a model is called: a tuple or a dict is spread over its arguments if they fit."""
    if isinstance(exported, nn.Module):
        return call(exported, to_model(exported, batch))
    args, kwargs = arguments(cast(nn.Module, SimpleNamespace(forward=exported)), batch)
    return exported(*args, **kwargs)


def _in_precision(dtype: torch.dtype, model: nn.Module) -> nn.Module:
    """The model in half precision. It rounds the floating-point inputs that it is given."""
    model.to(dtype).register_forward_pre_hook(_round_inputs, with_kwargs=True)
    return model


def _round_inputs(model: nn.Module, args: Any, kwargs: Any) -> Any:
    dtype = first_float(model).dtype
    return tree_map_only(Tensor, lambda t: t.to(dtype) if t.is_floating_point() else t, (args, kwargs))


def _passed(
    result: Result, first: Result, report: DeployReport, formats: dict[str, Export], raised: float, rounds: int
) -> Result:
    patch = result.patch
    assert patch is not None
    message = f"{result.message} Every case holds in {' and in '.join(formats)}."
    if raised:  # The smallest change for the raised margins is not the smallest for the specification.
        message = f"Margins were raised by up to {raised:.3g} for deployment. With those margins: {message}"
        bound = min(first.lower_bound or 0.0, result.objective or 0.0)
        result = replace(result, status=Status.FEASIBLE, lower_bound=bound)
    terms = {"status": result.status.name, "lower_bound": result.lower_bound, "deployed": list(formats)}
    return replace(
        result,
        message=" ".join([message, *report.notes]),
        patch=replace(patch, proof=patch.proof | terms),
        counts=result.counts | {"deploy_rounds": rounds},
        deployed=report.deployed,
    )


def _failed(result: Result, report: DeployReport | None, names: list[str], why: str) -> Result:
    cases: dict[str, list[str]] = {}
    for case, failure in report.failing.items() if report else ():
        cases.setdefault(failure.where, []).append(names[case])
    named = "; ".join(f"{listed(some)} {where}" for where, some in cases.items())
    found = f"After the export these cases fail: {named}" if named else "The export was not checked"
    return Result(
        status=Status.UNKNOWN,
        message=f"{found}. No model is returned, because {why}. Try more layers, more time or a finer format.",
        conflicts=tuple(report.failing) if report else (),
        **{name: getattr(result, name) for name in ("layer", "norm", "solver", "precision", "timed_out", "counts")},
    )
