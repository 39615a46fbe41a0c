"""The paper's algorithm taken literally, for the last layer of a dense ReLU network.

Every key point gets its dense Jacobian, and HiGHS gets the whole matrix. No code is shared with the library, so an
equal optimum is a check on both.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import highspy
import numpy as np
import torch
from scipy import sparse
from torch import nn

import lightning_repair as lr

_ZERO = 1e-12


@dataclass(frozen=True)
class Solution:
    """`objective` is None if the solve was stopped. `seconds` is the solve alone."""

    objective: float | None
    seconds: float
    rows: int


def solve_literally(model: nn.Sequential, spec: lr.Segments | lr.Polygons, *, cap: float) -> Solution:
    """Minimise the ℓ1 norm of the change, as `Σ (up + down)` with `Δ = up - down`."""
    matrix, limits = _constraints(model, spec)
    rows, weights = matrix.shape
    whole = sparse.hstack([matrix, -matrix], format="csr")

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("time_limit", float(cap))
    solver.addVars(2 * weights, np.zeros(2 * weights), np.full(2 * weights, np.inf))
    solver.changeColsCost(2 * weights, np.arange(2 * weights, dtype=np.int32), np.ones(2 * weights))
    solver.addRows(rows, np.full(rows, -np.inf), limits, whole.nnz, whole.indptr, whole.indices, whole.data)
    started = time.perf_counter()
    solver.run()
    seconds = time.perf_counter() - started
    status = solver.getModelStatus()
    if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
        raise RuntimeError(f"HiGHS ended the literal LP with: {solver.modelStatusToString(status)}.")
    return Solution(solver.getObjectiveValue() if status == highspy.HighsModelStatus.kOptimal else None, seconds, rows)


def _constraints(model: nn.Sequential, spec: lr.Segments | lr.Polygons) -> tuple[sparse.csr_array, np.ndarray]:
    """`matrix @ Δ ≤ limits`: at each key point, the allowed class that the model prefers beats the forbidden ones."""
    *hidden, last = (
        torch.cat([layer.weight, layer.bias[:, None]], 1).detach().double().numpy()
        for layer in model
        if isinstance(layer, nn.Linear)
    )
    classes, requirement = np.eye(len(last)), spec.requirement
    assert isinstance(requirement, lr.Labels | lr.AnyLabel)
    polytopes = torch.stack([spec.starts, spec.ends], 1) if isinstance(spec, lr.Segments) else spec.vertices
    blocks, limits = [], []
    for number, vertices in enumerate(polytopes):
        allowed = requirement.labels[[number]] if isinstance(requirement, lr.Labels) else requirement.allowed
        features = _with_ones(np.concatenate(_regions(hidden, vertices.double().numpy())))
        scores = features @ last.T
        winners = allowed.numpy()[scores[:, allowed.tolist()].argmax(1)]
        normals = np.delete(classes, allowed.tolist(), 0)[None] - classes[winners][:, None]
        jacobians = np.einsum("oc,ki->koci", classes, features).reshape(len(features), len(last), last.size)
        blocks.append(sparse.csr_array((normals @ jacobians).reshape(-1, last.size)))
        limits.append(-requirement.margin - (normals @ scores[:, :, None]).ravel())
    return sparse.vstack(blocks), np.concatenate(limits)


def _regions(layers: list[np.ndarray], vertices: np.ndarray) -> list[np.ndarray]:
    """For each linear region, the last hidden layer's values at its vertices."""
    cells = [vertices]
    for layer in layers:
        cells = [part.clip(min=0) for cell in cells for part in _cut(_with_ones(cell) @ layer.T)]
    return cells


def _cut(cell: np.ndarray) -> Iterator[np.ndarray]:
    """Split a segment or a polygon until no coordinate changes sign inside a part."""
    crossing = np.flatnonzero((cell.max(0) > _ZERO) & (cell.min(0) < -_ZERO))
    if not len(crossing):
        yield cell
        return
    unit, ring = crossing[0], []
    for index, here in enumerate(cell):
        ring.append(here)
        there = cell[(index + 1) % len(cell)]
        if here[unit] * there[unit] < 0 and (len(cell) > 2 or index == 0):
            ring.append(here + (there - here) * here[unit] / (here[unit] - there[unit]))
            ring[-1][unit] = 0.0
    points = np.stack(ring)
    yield from _cut(points[points[:, unit] >= 0])
    yield from _cut(points[points[:, unit] <= 0])


def _with_ones(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, np.ones((len(values), 1))], 1)
