"""Repair and verify one problem, and assert every claim that comes back."""

import copy
import warnings
from dataclasses import replace

import torch

import lightning_repair as lr

from .oracle import TOLERANCES, truth

_SAMPLES = 400  # of each segment, polygon or box


def check_claims(problem):
    """The status, and whether the oracle decides the problem clearly."""
    model, linear, options = problem.model, problem.linear, problem.options
    before, modes = copy.deepcopy(model.state_dict()), [module.training for module in model.modules()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report = lr.verify(model, problem.spec, time_limit=options.get("time_limit"), progress=False)
        result = lr.repair(model, problem.spec, problem.layer, progress=False, **options)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items()), "the model changed"
    assert modes == [module.training for module in model.modules()], "the model's mode changed"

    holds = report.holds
    assert not holds or _meets(problem.plain, problem), "verify passed a model that fails"
    assert (result.model is not None) == (result.status in (lr.Status.OPTIMAL, lr.Status.FEASIBLE))
    if result.model is not None:
        _check_model(result, problem)
    if problem.are_boxes:
        _check_boxes(report, result, problem)
        return result, False
    if not isinstance(problem.layer, str) or problem.layer == "all":
        assert result.status is not lr.Status.INFEASIBLE
        assert result.status is not lr.Status.OPTIMAL or not result.objective
        return result, False

    # Otherwise the oracle's rows are only some of the problem's, or are not those that a coarse model has.
    is_polytope, is_coarse = problem.vertices.shape[1] > 1, problem.plain[0].head.weight.dtype == torch.bfloat16
    if "keep" in options or (is_polytope and (problem.network.coinciding or linear.allowed is not None)):
        return result, False
    known = truth(problem)
    assert result.status is not lr.Status.INFEASIBLE or known.tight is None, f"a change of {known.tight} is enough"
    if is_coarse:
        return result, False
    assert holds or known.violation > -1, "verify failed a model that passes"
    assert not holds or known.violation < 1, "verify passed a model that fails at a key point"
    if result.model is not None and known.tight is not None and "reference" not in options:
        claimed = result.objective if result.status is lr.Status.OPTIMAL else result.lower_bound
        assert claimed <= 1.001 * known.tight + 1e-9, f"claimed {claimed}, but {known.tight} is enough"
    # The oracle knows nothing of plain weights in a hidden layer, or of the classes that were not chosen.
    undecided = options.get("plain") or (linear.allowed is not None and not known.feasible)
    return result, known.feasible is not None and not undecided and (known.feasible or not _is_curved_head(problem))


def _is_curved_head(problem):
    """Whether the last layer is repaired but the output is not affine in it, so that infeasibility is not claimed."""
    body = problem.plain[0]
    is_tied = hasattr(body, "words") and body.head.weight is body.words.weight
    is_after_activation = len(problem.plain) > 1 and problem.linear.margin is None
    return problem.layer == "0" or (problem.layer in ("0.head", "0.words") and (is_tied or is_after_activation))


def _check_model(result, problem):
    options, deltas = problem.options, result.patch.deltas
    assert _meets(result.model, problem), "the repaired model fails"
    assert result.lower_bound <= result.objective
    if (limit := options.get("max_change")) is not None:
        moved = list(deltas.values())
        if result.patch.is_plain:
            moved += [result.model.get_parameter(n).double() - problem.model.get_parameter(n).double() for n in deltas]
        assert max(float(delta.detach().double().abs().max()) for delta in moved) <= limit, "a weight moved too far"
    if not result.patch.proof["weighted"]:
        change = torch.cat([delta.flatten() for delta in deltas.values()]).abs()
        rtol, change = max(1e-4, 4 * torch.finfo(change.dtype).eps), change.double()
        norms = {"l1": change.sum(), "linf": change.max(), "l1+linf": change.mean() + change.max(), "l2": change.norm()}
        assert norms[options["norm"]] <= result.objective * (1 + rtol), "the change is larger than reported"
    if "keep" in options:
        assert _is_kept(result, problem), "a kept prediction changed"


@torch.no_grad()
def _is_kept(result, problem):
    """Whether each kept input has its old class, its old yes or no at each score, or its old values."""
    inputs, requirement = problem.options["keep"], problem.linear.requirement
    scores, old, new = (each(inputs) for each in (problem.plain[0], problem.plain, result.model))
    if isinstance(requirement, lr.Labels | lr.AnyLabel) or result.patch.proof.get("kept_top_class_only"):
        return (new.gather(-1, scores.argmax(-1, keepdim=True))[..., 0] == new.amax(-1)).all()
    if isinstance(requirement, lr.MultiLabel):
        return torch.equal(scores > 0, new > 0.5 * (len(problem.plain) > 1))
    return ((new.double() - old).abs() <= 2 * TOLERANCES[old.dtype] * old.abs().amax(0).clamp(min=1)).all()


def _check_boxes(report, result, problem):
    assert len(report.counterexamples) == len(report.failing)
    assert set(report.reasons) == set(report.undecided), "an undecided box has no reason"
    linear = problem.linear
    for box, example in zip(report.failing, report.counterexamples, strict=True):
        lower, upper = problem.vertices[box]
        assert ((lower <= example) & (example <= upper)).all(), "a counterexample is outside its box"
        # A probability hides the margin, so the counterexample is run on the scores.
        allowed = None if linear.allowed is None else linear.allowed[[box]]
        own = replace(linear, a=linear.a[[box]], b=linear.b[[box]], allowed=allowed)
        point = replace(problem, vertices=example[None, None], linear=own, are_boxes=False)
        assert not _meets(problem.plain[0], point, tolerances=0.0), "a counterexample passes"
    # The last layer's bias alone can give one box any labels.
    is_easy = len(problem.vertices) == 1 and linear.margin is not None and problem.layer != "0.second"
    if is_easy and not problem.options.keys() & {"max_change", "keep"}:
        assert result.status is not lr.Status.INFEASIBLE, "a change to the bias is enough"


@torch.no_grad()
def _meets(model, problem, tolerances=1.0):
    """Whether the model passes when it is run: at the points, or on a dense sample of the regions."""
    linear, vertices = problem.linear, problem.vertices
    is_polytope = vertices.shape[1] > 1 and not problem.are_boxes
    if problem.are_boxes:
        lower, upper = vertices[:, :1], vertices[:, 1:]
        fractions = (3 * torch.rand(_SAMPLES, lower.shape[2]) - 1).clamp(0, 1)  # Most lie on faces or at corners.
        vertices = lower.lerp(upper, fractions.to(lower)).clamp(lower, upper)
    elif is_polytope:
        weights = torch.cat([torch.eye(vertices.shape[1]), torch.rand(_SAMPLES, vertices.shape[1]) ** 4]).double()
        vertices = (weights / weights.sum(1, keepdim=True) @ vertices.double()).to(vertices.dtype)
        if vertices.dtype == torch.bfloat16:  # any other sample is rounded far off the polytope
            vertices = problem.vertices
    activations = [module for module in model.modules() if isinstance(module, torch.nn.Softmax | torch.nn.Sigmoid)]
    outputs = model(vertices.flatten(0, 1))
    outputs_dtype, rtol, margin = outputs.dtype, TOLERANCES[outputs.dtype], linear.margin
    outputs = outputs.double().reshape(*vertices.shape[:2], -1)
    if activations and margin is not None:  # probabilities show who wins, but not by how much
        outputs, margin = outputs - 0.5 * isinstance(activations[0], torch.nn.Sigmoid), 0.0
    residuals, sizes = outputs @ linear.a.mT - linear.b[:, None], outputs.abs() @ linear.a.abs().mT
    if linear.allowed is not None:
        allowed = linear.allowed[:, None]
        best = outputs.masked_fill(~allowed, -torch.inf).amax(2, keepdim=True)
        residuals, sizes = (outputs - best).masked_fill(allowed, -torch.inf), outputs.abs() + best.abs()
    # Samples are rounded, so they lie a little off their polytope.
    tolerance = (
        tolerances * rtol * (sizes + linear.floor + is_polytope * (1 + outputs.abs().amax((1, 2), keepdim=True)))
    )
    if outputs_dtype == torch.bfloat16:  # Only a pinned value is allowed one rounding.
        tolerance = tolerance * TOLERANCES[torch.float32] / rtol + bool(linear.floor) * 2**-8 * sizes
    if margin is None:
        return bool((residuals <= tolerance).all())
    return bool(((residuals + margin <= tolerance) & (residuals < 0)).all())
