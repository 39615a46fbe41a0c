"""Repair and verify one problem, and assert every claim that comes back."""

import copy
import warnings

import torch

import lightning_repair as lr

from .oracle import SHARES, truth

_SAMPLES = 400  # of each segment or polygon


def judge(problem):
    """The status, and whether the oracle decides the problem clearly."""
    model, demand, options = problem.model, problem.demand, problem.options
    before, modes = copy.deepcopy(model.state_dict()), [module.training for module in model.modules()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        holds = lr.verify(model, problem.spec).holds
        result = lr.repair(model, problem.spec, problem.layer, progress=False, **options)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items()), "the model changed"
    assert modes == [module.training for module in model.modules()], "the model's mode changed"

    assert not holds or _meets(problem.plain, problem), "verify passed a model that fails"
    assert (result.model is not None) == (result.status in (lr.Status.OPTIMAL, lr.Status.FEASIBLE))
    if result.model is not None:
        _judge_model(result, problem)
    if not isinstance(problem.layer, str) or problem.layer == "all":
        assert result.status is not lr.Status.INFEASIBLE
        assert result.status is not lr.Status.OPTIMAL or not result.objective
        return result, False

    # Otherwise the oracle's rows are only some of the problem's, or are not those that a coarse model has.
    is_polytope, is_coarse = problem.vertices.shape[1] > 1, problem.plain[0].head.weight.dtype == torch.bfloat16
    if "keep" in options or (is_polytope and (problem.network.coinciding or demand.allowed is not None)):
        return result, False
    known = truth(problem)
    assert result.status is not lr.Status.INFEASIBLE or known.tight is None, f"a change of {known.tight} is enough"
    if is_coarse:
        return result, False
    assert holds or known.excess > -1, "verify failed a model that passes"
    assert not holds or known.excess < 1, "verify passed a model that fails at a key point"
    if result.model is not None and known.tight is not None and "reference" not in options:
        claimed = result.objective if result.status is lr.Status.OPTIMAL else result.lower_bound
        assert claimed <= 1.001 * known.tight + 1e-9, f"claimed {claimed}, but {known.tight} is enough"
    # The oracle knows nothing of plain weights in a hidden layer, or of the classes that were not chosen.
    undecided = options.get("plain") or (demand.allowed is not None and not known.feasible)
    return result, known.feasible is not None and not undecided


def _judge_model(result, problem):
    options, deltas = problem.options, result.patch.deltas
    assert _meets(result.model, problem), "the repaired model fails"
    assert result.lower_bound <= result.objective
    if (limit := options.get("max_change")) is not None:
        moved = list(deltas.values())
        if result.patch.is_plain:
            moved += [result.model.get_parameter(n).double() - problem.model.get_parameter(n).double() for n in deltas]
        assert max(float(delta.detach().double().abs().max()) for delta in moved) <= limit, "a weight moved too far"
    if "reference" not in options:
        change = torch.cat([delta.flatten() for delta in deltas.values()]).abs()
        share, change = max(1e-4, 4 * torch.finfo(change.dtype).eps), change.double()
        norms = {"l1": change.sum(), "linf": change.max(), "l1+linf": change.mean() + change.max(), "l2": change.norm()}
        assert norms[options["norm"]] <= result.objective * (1 + share), "the change is larger than reported"
    if "keep" in options and isinstance(problem.demand.requirement, lr.Labels | lr.AnyLabel):
        old, new = (model(options["keep"]) for model in (problem.plain[0], result.model))
        assert (new.gather(-1, old.argmax(-1, keepdim=True))[..., 0] == new.amax(-1)).all(), "a kept prediction changed"


@torch.no_grad()
def _meets(model, problem):
    """Whether the model passes when it is run: at the points, or on a dense sample of the polytopes."""
    demand, vertices = problem.demand, problem.vertices
    if is_polytope := vertices.shape[1] > 1:
        shares = torch.cat([torch.eye(vertices.shape[1]), torch.rand(_SAMPLES, vertices.shape[1]) ** 4]).double()
        vertices = (shares / shares.sum(1, keepdim=True) @ vertices.double()).to(vertices.dtype)
        if vertices.dtype == torch.bfloat16:  # any other sample is rounded far off the polytope
            vertices = problem.vertices
    tails = [module for module in model.modules() if isinstance(module, torch.nn.Softmax | torch.nn.Sigmoid)]
    outputs = model(vertices.flatten(0, 1))
    share, margin = SHARES[outputs.dtype], demand.margin
    outputs = outputs.double().reshape(*vertices.shape[:2], -1)
    if tails and margin is not None:  # probabilities show who wins, but not by how much
        outputs, margin = outputs - 0.5 * isinstance(tails[0], torch.nn.Sigmoid), 0.0
    gaps, sizes = outputs @ demand.a.mT - demand.b[:, None], outputs.abs() @ demand.a.abs().mT
    if demand.allowed is not None:
        allowed = demand.allowed[:, None]
        best = outputs.masked_fill(~allowed, -torch.inf).amax(2, keepdim=True)
        gaps, sizes = (outputs - best).masked_fill(allowed, -torch.inf), outputs.abs() + best.abs()
    # Samples are rounded, so they lie a little off their polytope.
    tolerance = share * (sizes + demand.floor + is_polytope * (1 + outputs.abs().amax((1, 2), keepdim=True)))
    if margin is None:
        return bool((gaps <= tolerance).all())
    return bool(((gaps + margin <= tolerance) & (gaps < 0)).all())
