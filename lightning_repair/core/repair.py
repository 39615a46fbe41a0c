"""Provable repair: Algorithms 1 and 2 of Sotoudeh and Thakur, "Provable Repair of Deep Neural Networks"."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from ..deadline import Deadline, Progress
from ..decoupling.layers import LayerChoice
from ..errors import OutOfTime
from ..models.copying import isolated_eval_mode
from ..solvers.constraint_generation import ConstraintGeneration
from ..solvers.program import IllConditioned, SolverFailure
from ..spec.properties import Property, Specification, for_model, names_of
from ..verification.polytopes import MAX_REGIONS
from . import outcomes
from .cegis.loop import repair_boxes
from .conflicts import contradicting_completions, contradicting_points
from .deploy import Deploy, repair_for_deployment
from .distillation.distiller import Distiller
from .job import Job, Options
from .keep import KEPT_TOP_CLASS
from .layer_selection import repair_best_layer
from .patch import filled_zeros
from .problem import Problem
from .result import Result, Status
from .sequential.sqp import repair_sequentially

# How far inside each constraint to aim, in tolerances, each time that rounding makes the real model miss. The last
# steps are for float32 models that round more coarsely inside, as with TF32 or their own autocast.
_TIGHTENINGS = (0.25, 1.0, 4.0, 16.0, 128.0, 1024.0, 8192.0)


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
    distill: bool = False,
    deploy: Deploy = None,
) -> Result:
    """Find a small change to some layers that makes `model` meet `spec`. `model` itself is never changed.

    Args:
        model: Any module. It is run in eval mode, in its own precision.
        spec: `Points`, `Segments`, `Polygons`, `Boxes`, `Completions` or a `Suite`, or a list of them.
        layer: A module's or a parameter's name; None for the last layer that runs; "auto" to try several.
            A list of names, or "all", changes those layers together, as plain weights and with no claim of an optimum.
        norm: "l1", "linf", "l1+linf" (the mean plus the largest absolute change) or "l2".
        solver: "auto", "cbc", "highs" or a PuLP solver object. "l2" has a back end of its own.
        reference: Ordinary inputs, as a batch or a loader. A change is then weighed by its effect on them.
        keep: Inputs whose predictions must not change.
        plain: Return ordinary weights for a hidden layer too, in place of a decoupled model.
        max_change: The most that any one weight may move.
        time_limit: Seconds for the whole call.
        selection: Labelled data on which `layer="auto"` compares drawdown. By default, a part of `reference`.
        max_regions: Refuse segments and polygons with more linear regions than this.
        progress: Whether long work shows a line on stderr, or a function to call with that line.
        distill: Minimise the real change in the outputs on `reference`, for fewer negative flips. The result has
            ordinary weights, the status `FEASIBLE`, and `metrics` from a part of `reference` that was held out.
        deploy: "float16", "bfloat16", a function from a module to its export as a callable, or a list of these.
            The specification must hold in each of them too, and the result has ordinary weights.

    Raises:
        RepairError: For bad input. A solver's failure or a time-out is a result with the status `UNKNOWN`.
    """
    if deploy is not None:  # The data may be read once for each round of raising margins.
        reference, keep, selection = map(reusable, (reference, keep, selection))
    options = Options(
        norm=norm,
        solver=solver,
        reference=reference,
        keep=reusable(keep) if distill else keep,
        plain=plain or distill or deploy is not None,
        max_change=max_change,
        time_limit=time_limit,
        max_regions=max_regions,
    )
    spec = for_model(spec, model)
    names, deadline = names_of(spec), Deadline(time_limit, progress)
    distiller: Distiller | None = None

    def solve(properties: Sequence[Property], start: Result | None) -> Result:
        nonlocal distiller
        with isolated_eval_mode():
            job = Job(model, properties, None if layer == "auto" else layer, options, deadline, names)
            method: Callable[[Job], Result] = repair_exactly
            if distill:
                try:
                    distiller = distiller or Distiller(job, reference, repair_exactly)
                except OutOfTime:
                    return outcomes.out_of_time(job)
                method = partial(distiller.repair, start=start)
                job.options = replace(options, reference=distiller.reference)
            return repair_best_layer(job, selection, method) if layer == "auto" else method(job)

    with closing(deadline):
        return finished(model, repair_for_deployment(spec, deploy, solve, deadline), deadline)


def repair_exactly(job: Job) -> Result:
    """Repair by the method that suits the job. Whatever stops the work becomes a result."""
    result = _by_suitable_method(job)
    # Where kept outputs may be values or logits, holding the values satisfies both readings, so that was tried first.
    if result.model is None and not result.timed_out and job.relax_keep():
        return _by_suitable_method(job)
    return result


def _by_suitable_method(job: Job) -> Result:
    try:
        if result := contradicting_completions(job) or (job.must_iterate and contradicting_points(job)):
            return result
        if any(prop.is_box for prop in job.user_properties):
            return repair_boxes(job)
        if job.must_iterate:
            return repair_sequentially(job)
        if job.dtype != torch.float64 and any(prop.is_finite and not prop.is_generated for prop in job.properties):
            return _in_two_precisions(job)
        return _repair(job, exact=False)
    except OutOfTime:
        return outcomes.out_of_time(job)
    except SolverFailure as failure:
        return outcomes.solver_failed(job, failure)


def _repair(job: Job, *, exact: bool) -> Result:
    """The paper's algorithms. With `exact`, the Jacobian is taken in float64."""
    # Algorithm 2: a polytope meets the requirement if the vertices of its linear regions do. A point is its own.
    keys = [prop.key_points(job.layer.parameters, exact=exact) for prop in job.properties]

    # Algorithm 1: the decoupled network is N(x) + J(x)Δ, so the requirement at each key point is linear in Δ...
    problem = Problem(job.properties, keys, job.layer, job.deadline)
    search = job.search(problem)
    for tightening in (*_TIGHTENINGS, None):
        # ...and the smallest Δ is a linear or quadratic program.
        try:
            with job.deadline.reserving(min(job.deadline.elapsed, job.deadline.remaining / 4)):
                certificate = search.run()
        except (OutOfTime, SolverFailure) as stop:
            if search.fallback is None or (result := _checked(job, problem, search, stop)) is None:
                raise
            return result
        finally:
            job.record(job.properties, problem, search)
        if certificate is not None:
            return outcomes.blocked(job, problem, certificate)

        # The solver is never trusted: the model that the user will get has to pass.
        if (result := _checked(job, problem, search)) is not None:
            return result
        if any(prop.needs_more_constraints for prop in job.properties):
            del keys, problem, search
            return _repair(job, exact=exact)
        if tightening is not None:
            problem.tighten(tightening)
            search.tighten(tightening)
    advice = "Loosen the constraints, set max_change, or use a model of higher precision."
    if job.dtype.itemsize < 4 and not job.on_scores:
        advice += " Half precision seldom hits a pinned value, so give an interval."
    return outcomes.gave_up(job, "the solution misses the specification when the real model runs it", advice)


def _checked(job: Job, problem: Problem, search: ConstraintGeneration, stop: Exception | None = None) -> Result | None:
    """The result for the search's last solution, if the real model passes with it."""
    coordinates = search.coordinates if search.fallback is None else search.fallback
    deltas = job.deltas(search.change(coordinates))
    repaired_model = job.repaired_model(deltas, plain=job.is_affine or not coordinates.any())
    if not job.check(job.properties, repaired_model, problem.tolerances)[1]:
        return None
    why = "it is above the dual bound" if stop is None else str(stop) or "the time limit passed"
    optimal = stop is None and search.is_optimal(coordinates)
    size, bound = job.norm(coordinates), search.lower_bound
    return outcomes.repaired(job, repaired_model, deltas, objective=size, bound=bound, optimal=optimal, why=why)


def _in_two_precisions(job: Job) -> Result:
    """Try again in float64 after `UNKNOWN`, which rounding in the Jacobian can cause."""
    try:
        first = _repair(job, exact=False)
    except IllConditioned as failure:
        first = outcomes.solver_failed(job, failure)
    if first.status is not Status.UNKNOWN:
        return first
    try:
        second = _repair(job, exact=True)
    except (RuntimeError, TypeError, SolverFailure):  # An operator may have no float64 kernel.
        return first
    return first if second.status is Status.UNKNOWN and first.conflicts else second


def finished(model: nn.Module, result: Result, deadline: Deadline) -> Result:
    """The result with its timings, after a warning if it undoes pruning, or keeps less than may have been meant."""
    if result.patch is not None and result.patch.proof.get("kept_top_class_only"):
        warnings.warn(KEPT_TOP_CLASS, stacklevel=3)
    if text := filled_zeros(model, result.patch):
        warnings.warn(text, stacklevel=3)
    return replace(result, timings=deadline.timings())


def reusable(data: Any) -> Any:
    """Data that can be read more than once."""
    return list(data) if isinstance(data, Iterator) else data
