"""What is true of a problem, by means that share nothing with the package: a dense Jacobian and the whole program."""

import copy
from dataclasses import dataclass

import numpy as np
import torch

from ..core.oracles import whole_optimum

TOLERANCES = {torch.float64: 1e-8, torch.float32: 1e-5, torch.bfloat16: 2**-6}
"""The documented tolerance. In half precision it is that of kept values."""
_SLACK = 1e-4  # of the outputs' size: a problem that changes its answer within this much is not clear
_LARGEST = 1e3  # nor is one that needs a larger change than this
_FAINT = 1e-13, 1e-6  # SciPy takes such a direction of the rows for none, though a huge change could use it


@dataclass(frozen=True)
class Truth:
    violation: float
    """The model's worst violation, in units of the slack."""
    tight: float | None
    """The optimum when each row must hold with slack to spare, if there is one. Equalities get no slack."""
    feasible: bool | None
    """None if that is not clear."""


def _cut(cell, values):
    """Split a segment or a polygon, whose rows are its corners, until no column of `values` changes sign in a part."""
    crossing = np.flatnonzero((values.max(0) > 1e-12) & (values.min(0) < -1e-12))
    if not len(crossing):
        return [cell]
    rows, side, ring = np.hstack([cell, values]), values[:, crossing[0]], []
    for here in range(len(rows)):
        there = (here + 1) % len(rows)
        ring.append((rows[here], side[here]))
        if side[here] * side[there] < 0 and (len(rows) > 2 or here == 0):
            ring.append((rows[here] + (rows[there] - rows[here]) * side[here] / (side[here] - side[there]), 0.0))
    halves = (np.stack([row for row, value in ring if sign * value >= 0]) for sign in (1, -1))
    return [part for half in halves for part in _cut(*np.hsplit(half, [cell.shape[1]]))]


@torch.no_grad()
def _regions(body, polytope):
    cells, seen = [polytope.numpy()], []
    for layer in body.first, body.second:
        with layer.register_forward_hook(lambda *call: seen.append(call[2].numpy())):
            body(torch.from_numpy(np.concatenate(cells)))
        values = np.split(seen.pop(), np.cumsum([len(cell) for cell in cells])[:-1])
        cells = [part for pair in zip(cells, values, strict=True) for part in _cut(*pair)]
    return [torch.from_numpy(cell) for cell in cells]


def _linearised(model, inputs, layer):
    """Flat outputs `(n, m)`, and their Jacobian `(n, m, weights)`."""
    found = dict(model.named_parameters(remove_duplicate=False))
    weights = list({id(p): p for name, p in found.items() if f"{name}.".startswith(f"{layer}.")}.values())
    outputs = model(inputs).flatten(1)
    seeds = torch.eye(outputs.numel()).double().view(-1, *outputs.shape)
    gradients = torch.autograd.grad(outputs, weights, seeds, is_grads_batched=True)
    return outputs.detach(), torch.cat([g.reshape(*outputs.shape, -1) for g in gradients], 2)


def _key_points(model, vertices, layer):
    """The index, outputs and Jacobian of each point, or of each corner of each region under the region's pattern."""
    if vertices.shape[1] == 1:
        return torch.arange(len(vertices)), *_linearised(model, vertices[:, 0], layer)
    cells = [(index, cell) for index, polytope in enumerate(vertices) for cell in _regions(model[0], polytope)]
    spec_index = torch.cat([torch.full((len(cell),), index) for index, cell in cells])
    corners, centres = torch.cat([p for _, p in cells]), torch.cat([p.mean(0).expand_as(p) for _, p in cells])
    # Both are affine on a region, so two points inside give their values at a corner.
    near, far = _linearised(model, (corners + centres) / 2, layer), _linearised(model, centres, layer)
    return spec_index, 2 * near[0] - far[0], 2 * near[1] - far[1]


def truth(problem):
    """For a repair of one layer, with nothing kept."""
    linear, options, vertices = problem.linear, problem.options, problem.vertices
    model = copy.deepcopy(problem.plain if linear.margin is None else problem.plain[:1]).double()
    spec_index, outputs, jacobian = _key_points(
        model, vertices.double() if vertices.is_floating_point() else vertices, problem.layer
    )
    a, b = linear.a[spec_index], linear.b[spec_index]
    asked = b.isfinite()
    rows = -(a @ jacobian)[asked].numpy()
    needed = ((a @ outputs[..., None])[..., 0] + (linear.margin or 0.0) - b)[asked].numpy()
    slack = _SLACK * (1 + (a.abs() @ outputs.abs()[..., None])[..., 0][asked].numpy())
    violation = float((needed / slack).max())

    lengths = np.linalg.norm(rows, axis=1)
    rows[lengths < 1e-13], lengths[lengths < 1e-13] = 0.0, 1.0

    def optimum(needed):
        return whole_optimum(rows / lengths[:, None], needed / lengths, options["norm"], options.get("max_change"))

    try:
        if (tight := optimum(needed + slack * (not linear.floor))) is not None:
            return Truth(violation, tight, True if tight < _LARGEST else None)
        singular = np.linalg.svd(rows / lengths[:, None], compute_uv=False)
        is_faint = "max_change" not in options and ((singular > _FAINT[0]) & (singular < _FAINT[1])).any()
        return Truth(violation, None, False if optimum(needed - slack) is None and not is_faint else None)
    except ArithmeticError:  # SciPy cannot decide it
        return Truth(violation, None, None)
