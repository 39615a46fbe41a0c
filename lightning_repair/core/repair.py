"""Provable repair: Algorithms 1 and 2 of Sotoudeh and Thakur, "Provable Repair of Deep Neural Networks"."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ..deadline import Deadline, Progress
from ..decoupling.layers import LayerChoice
from ..errors import OutOfTime
from ..models.copying import isolated_eval_mode
from ..solvers.constraint_generation import ConstraintGeneration
from ..solvers.program import IllConditioned, SolverFailure
from ..spec.boxes import Boxes
from ..spec.points import Points
from ..verification.polytopes import MAX_REGIONS
from ..verification.properties import Specification, properties_of
from . import outcomes
from .cegis.loop import repair_boxes
from .completion_conflicts import contradicted
from .job import Job, Options
from .layer_selection import repair_best_layer
from .problem import Problem
from .pruning import filled_zeros
from .result import Result, Status
from .sequential.sqp import repair_sequentially

# How far inside each constraint to aim, in tolerances, each time that rounding makes the real model miss. The last
# steps are for float32 models that round more coarsely inside, as with TF32 or their own autocast.
_RETRIES = (0.25, 1.0, 4.0, 16.0, 128.0, 1024.0, 8192.0)
_ANOTHER_WAY = "Try another solver, norm or layer."


def repair(
    model: nn.Module,
    spec: Specification,
    layer: LayerChoice = None,
    *,
    norm: str = "l1",
    solver: Any = "auto",
    reference: Any = None,
    keep: Any = None,
    plain: bool = False,
    max_change: float | None = None,
    time_limit: float | None = None,
    selection: Any = None,
    max_regions: int = MAX_REGIONS,
    progress: Progress = True,
) -> Result:
    """Find a small change to some layers that makes `model` meet `spec`. `model` itself is never changed.

    Args:
        model: Any module. It is judged in eval mode, in its own precision.
        spec: `Points`, `Segments`, `Polygons`, `Boxes` or `Completions`, or a list of them.
        layer: A module's or a parameter's name; None for the last layer that runs; "auto" to try several.
            A list of names, or "all", changes those layers together, as plain weights and with no claim of an optimum.
        norm: "l1", "linf", "l1+linf" (the mean plus the largest absolute change) or "l2".
        solver: "auto", "cbc", "highs" or a PuLP solver object. "l2" has a back end of its own.
        reference: Ordinary inputs, as a batch or a loader. A change is then weighed by its effect on them.
        keep: Inputs whose predictions must not change.
        plain: Return ordinary weights for a hidden layer too, in place of a decoupled model.
        max_change: The most that any one weight may move.
        time_limit: Seconds for the whole call.
        selection: Labelled data on which `layer="auto"` compares drawdown. By default, a share of `reference`.
        max_regions: Refuse segments and polygons with more linear regions than this.
        progress: Whether long work shows a line on stderr, or a function to call with that line.

    Raises:
        RepairError: For bad input. A solver's failure or a time-out is a result with the status `UNKNOWN`.
    """
    options = Options(
        norm=norm,
        solver=solver,
        reference=reference,
        keep=keep,
        plain=plain,
        max_change=max_change,
        time_limit=time_limit,
        max_regions=max_regions,
    )
    parts, deadline = properties_of(spec), Deadline(time_limit, progress)
    try:
        with isolated_eval_mode():
            if layer == "auto":
                result = repair_best_layer(Job(model, parts, None, options, deadline), selection, _attempt)
            else:
                result = _attempt(Job(model, parts, layer, options, deadline))
    finally:
        deadline.close()
    if text := filled_zeros(model, result.patch):
        warnings.warn(text, stacklevel=2)
    return replace(result, timings=deadline.timings())


def _repair(job: Job, *, exact: bool) -> Result:
    # Labels for positions show the solver a working set of their constraints, which grows when the check needs more.
    while (result := _solve(job, exact=exact)) is None:
        job.deadline.check()
    return result


def _solve(job: Job, *, exact: bool) -> Result | None:
    # Algorithm 2: a polytope meets the requirement if the vertices of its linear regions do. A point is its own key.
    keys = [part.key_points(job.layer.parameters, exact=exact) for part in job.parts]

    # Algorithm 1: the decoupled network is N(x) + J(x)Δ, so the requirement at each key point is linear in Δ...
    problem = Problem(job.parts, keys, job.layer, job.deadline)
    search = job.search(problem)
    for retry in (*_RETRIES, None):
        # ...and the smallest Δ is a linear or quadratic program.
        try:
            with job.deadline.reserving(min(job.deadline.elapsed, job.deadline.remaining / 4)):
                certificate = search.run()
        except (OutOfTime, SolverFailure) as stop:
            if search.fallback is None or (result := _checked(job, problem, search, stop)) is None:
                raise
            return result
        finally:
            job.record(job.parts, problem, search)
        if certificate is not None:
            return outcomes.blocked(job, problem, certificate)

        # The solver's word is never trusted: the model that the user will get has to pass.
        if (result := _checked(job, problem, search)) is not None:
            return result
        if any(part.outgrown for part in job.parts):
            return None
        if retry is not None:
            problem.tighten(retry)
            search.tighten(retry)
    way_out = "Leave the constraints more room, set max_change, or use a model of higher precision."
    return outcomes.gave_up(job, "the solution misses the specification when the real model runs it", way_out)


def _checked(job: Job, problem: Problem, search: ConstraintGeneration, stop: Exception | None = None) -> Result | None:
    """The result for the search's last solution, if the real model passes with it."""
    coordinates = search.coordinates if search.fallback is None else search.fallback
    deltas = job.deltas(search.change(coordinates))
    repaired_model = job.repaired_model(deltas, plain=job.is_affine or not coordinates.any())
    if not job.passes(job.check_results(job.parts, repaired_model), problem.tolerances):
        return None
    why = "it is above the dual bound" if stop is None else str(stop) or "the time limit passed"
    optimal = stop is None and search.is_optimal(coordinates)
    size, bound = job.norm(coordinates), search.lower_bound
    return outcomes.repaired(job, repaired_model, deltas, objective=size, bound=bound, optimal=optimal, why=why)


def _in_two_precisions(job: Job) -> Result:
    """Rounding in the Jacobian can hide a contradiction, or feign a way round it, so UNKNOWN is tried in float64."""
    try:
        first = _repair(job, exact=False)
    except IllConditioned as failure:
        first = outcomes.gave_up(job, str(failure), _ANOTHER_WAY)
    if first.status is not Status.UNKNOWN:
        return first
    try:
        second = _repair(job, exact=True)
    except (RuntimeError, TypeError, SolverFailure):  # such as an operator with no float64 kernel
        return first
    return first if second.status is Status.UNKNOWN and first.conflicts else second


def _attempt(job: Job) -> Result:
    """Repair one layer. Whatever stops the work becomes a result."""
    try:
        if (result := contradicted(job)) is not None:
            return result
        if any(isinstance(part.part, Boxes) for part in job.user_properties):
            return repair_boxes(job)
        if job.must_iterate:
            return repair_sequentially(job)
        if job.dtype != torch.float64 and any(isinstance(part.part, Points) for part in job.parts):
            return _in_two_precisions(job)
        return _repair(job, exact=False)
    except OutOfTime:
        why = f"the time limit of {job.options.time_limit:g} s passed"
        return outcomes.gave_up(job, why, "Raise time_limit, or try a later layer or norm='l2'.", timed_out=True)
    except SolverFailure as failure:
        return outcomes.gave_up(job, str(failure), _ANOTHER_WAY)
