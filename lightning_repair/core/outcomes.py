"""The ways that a repair can end, and what each says to the user."""

from typing import Any

import torch
from torch import Tensor, nn

from ..decoupling.layers import layer_of, layers_in_words
from ..errors import listed
from ..solvers.farkas import InfeasibilityCertificate
from ..spec.properties import described
from ..verification.polytopes import COINCIDING
from .conflicts import contradicting_points
from .job import Job
from .keep import KEPT_TOP_CLASS, KeptValues
from .patch import Patch, fingerprint
from .problem import Problem
from .result import Result, Status

_CHOICE = "AnyLabel was strengthened to the allowed class that the model prefers now"
_OTHER_CHOICE = "Another choice of classes might still work, so nothing is proved."
_WRONG_GRADIENTS = "the model's gradients disagree with its derivative, as under a gradient hook or a custom backward"
_ZERO_SLOPE = "has a slope of zero there, which hides what a large change would do"
_NOT_AFFINE = "the output is not known to be affine in that layer, so a large change might"


def repaired(
    job: Job,
    repaired_model: nn.Module,
    deltas: dict[str, Tensor],
    *,
    objective: float,
    bound: float,
    optimal: bool,
    why: str,
    terms: dict[str, Any] | None = None,
) -> Result:
    """The result for a model that has passed the check.

    `why` says why it may not be the smallest repair, and `terms` are added to the patch's proof.
    """
    if job.start:  # The objective and the bound are those of the last step, and not of the whole change.
        deltas, terms = job.total(deltas), {**(terms or {}), "weighted": False, "distilled": True}
        objective = job.norm(torch.cat([delta.flatten().cpu().double() for delta in deltas.values()]))
        bound, optimal, why = 0.0, False, "it was distilled to change few predictions"
    status = Status.OPTIMAL if optimal else Status.FEASIBLE
    plain = job.is_affine or job.must_iterate or bool(job.start) or not objective
    kind = "plain weights" if plain else "a decoupled model"
    terms = {"weighted": job.options.reference is not None, **(terms or {})}
    norm = "weighted " * terms["weighted"] + job.norm.name
    message = f"Repaired {layers_in_words(job.layer.name)} as {kind}, with a change of {norm} norm {objective:.6g}"
    message += ", the smallest possible." if optimal else f", not proved smallest: {why}."
    if not objective:
        message = "The model already meets the specification; nothing was changed."
    elif bound and any(prop.constraints.has_choice for prop in job.properties):
        message += f" {_CHOICE}; the optimum and the lower bound are those of the strengthened requirement."
    if not plain and any(prop.partition and prop.partition.breakpoints_coincide for prop in job.properties):
        message += f" {COINCIDING}"
    if job.keeps_top_class_only:
        message, terms = f"{message} {KEPT_TOP_CLASS}", terms | {"kept_top_class_only": True}
    elif objective and job.dtype.itemsize < 4 and any(isinstance(each.requirement, KeptValues) for each in job.kept):
        message += f" Kept values hold only to within two roundings in {job.precision}."
    bound = min(bound, objective)
    proof = {
        "status": status.name,
        "norm": job.norm.name,
        "objective": objective,
        "lower_bound": bound,
        "precision": job.precision,
        "specification": [described(prop.source) for prop in job.user_properties],
        "kept": sum(map(len, job.kept)),
        **terms,
    }
    patch = Patch(
        deltas=deltas,
        is_plain=plain,
        layer=job.layer.name,
        fingerprint=fingerprint(job.model),
        before_tail=job.on_scores,
        proof=proof,
    )
    return job.result(status, message, model=repaired_model, patch=patch, objective=objective, lower_bound=bound)


def blocked(job: Job, problem: Problem, certificate: InfeasibilityCertificate) -> Result:
    """The linear program has no solution. That is `INFEASIBLE` only if it is the user's problem, and is proved."""
    involved, count = certificate.ray > 0, len(job.names)
    conflicts = [i for i in problem.inputs[involved].unique().tolist() if i < count]
    culprits = sorted(set(conflicts) & set(problem.inputs[certificate.unmet].tolist())) or conflicts
    elements = sorted(
        {(int(problem.inputs[row]), *problem.positions[row]) for row in involved.nonzero()[:, 0].tolist()}
    )
    own = [at for at in elements if at[0] < count]
    names_by_kind = {
        "inputs": [_element(job.names[i], at) for i, *at in own],
        "kept inputs": [_element(str(i - count), at) for i, *at in elements if i >= count],
    }
    who = " and ".join(f"{kind} {listed(names)}" for kind, names in names_by_kind.items() if names)
    limit = "" if job.options.max_change is None else f" within max_change={job.options.max_change:g}"
    advice = f"Check those inputs, {'raise max_change, ' * bool(limit)}or try another layer."
    status, layer = Status.UNKNOWN, f"layer '{job.layer.name}'{limit}"
    if not job.is_affine and _is_last(job) and (result := contradicting_points(job)):
        return result
    none_found = f"Found no change to {layer} that satisfies {who}"
    if job.must_iterate:
        message = f"Found no plain change to {layer}: its linearisation cannot satisfy {who}. Nothing is proved."
    elif problem.chosen[involved].any():
        message = f"{_CHOICE}, and no change to {layer} meets the strengthened requirement at {who}. {_OTHER_CHOICE}"
    elif not problem.confirmed:
        message = f"{none_found}, but {_WRONG_GRADIENTS}. Nothing is proved."
    elif flat := [] if job.is_affine else problem.flat_operators(certificate.ray):
        message = f"{none_found}: a saturated {' and '.join(flat)} after it {_ZERO_SLOPE}. Nothing is proved."
        advice = "State the requirement on the values before that step, or try a layer after it."
    elif _is_last(job) and not job.is_affine:
        message = f"{none_found}, but {_NOT_AFFINE}. Nothing is proved."
        advice = "State the requirement on that layer's own output, or try plain=True or more layers."
    elif problem.is_coarse:
        message = f"{none_found}, but half precision is too coarse for a proof."
    elif not certificate.proved:
        message = f"{none_found}, but they conflict by too little for a proof."
    else:
        status = Status.INFEASIBLE
        message = f"No {'' if job.is_affine else 'decoupled '}change to {layer} satisfies {who} together."
        message += " Ordinary weights might, by switching on a unit that is off." * (not job.is_affine)
    values = [prop.requirement.lower for prop in job.kept if isinstance(prop.requirement, KeptValues)]
    if names_by_kind["kept inputs"] and any(each.shape[1] > 1 for each in values):
        advice += (
            " keep= held the value of every output, as for a regression model. To hold only a classifier's top class, "
            "pass keep=(inputs, labels)."
        )
    named = {"conflicts": conflicts, "culprits": culprits, "positions": [at for at in own if at[1:]]}
    return job.result(status, f"{message} {advice}", **{name: tuple(found) for name, found in named.items()})


def _is_last(job: Job) -> bool:
    """For a last layer, `INFEASIBLE` is a claim about all its weights. For a hidden one, about decoupled models."""
    return any(layer_of(job.runners.model, name) == job.candidates[0] for name in job.layer.parameters)


def gave_up(job: Job, why: str, advice: str, *, timed_out: bool = False) -> Result:
    message = f"Gave up on layer '{job.layer.name}': {why}. Nothing is proved. {advice}"
    return job.result(Status.UNKNOWN, message, timed_out=timed_out)


def out_of_time(job: Job) -> Result:
    why = f"the time limit of {job.options.time_limit:g} s passed"
    faster = "" if job.norm.name == "l2" else " or norm='l2'"
    return gave_up(job, why, f"Raise time_limit, or try a later layer{faster}.", timed_out=True)


def solver_failed(job: Job, failure: Exception) -> Result:
    return gave_up(job, str(failure), "Try another solver, norm or layer.")


def _element(name: str, position: list[int]) -> str:
    return f"{name} (position {', '.join(map(str, position))})" if position else name
