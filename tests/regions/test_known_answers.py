"""The paper's two polytope tasks, against the optima of an independent float64 prototype."""

import copy

import numpy as np
import pytest
import torch
from scipy import optimize, sparse

import lightning_repair as lr
from experiments.data import acas, mnist

from .networks import inside
from .test_repairs import lead

pytestmark = pytest.mark.usefixtures("data_dir")


@pytest.fixture(scope="module")
def digits(data_dir):
    model = mnist.network()
    return model, mnist.fog_lines(model, 100)


@pytest.mark.parametrize(
    ("lines", "layer", "norm", "optimum"),
    [
        (10, "fc3", "l1", 5.965047),
        (10, "fc3", "l1+linf", 0.143098),
        (10, "fc2", "l1", 4.004084),
        (10, "fc2", "l1+linf", 0.024920),
        (100, "fc3", "l1", 25.397041),
        (100, "fc2", "l1", 18.987363),
        pytest.param(100, "fc2", "l1+linf", 0.052253, marks=pytest.mark.slow),
    ],
)
def test_fog_lines(digits, lines, layer, norm, optimum):
    model, (starts, ends, labels) = digits[0], (column[:lines] for column in digits[1])
    result = lr.repair(model, lr.Segments(starts, ends, lr.Labels(labels)), layer, norm=norm)
    assert result.status == lr.Status.OPTIMAL
    assert 2 * result.counts["regions"] == {10: 1_562, 100: 15_966}[lines]
    assert result.objective == pytest.approx(optimum, rel=1e-3)
    for share in torch.rand(20):
        assert torch.equal(result.model(starts.lerp(ends, share)).argmax(1), labels)


def breakpoints(model, start, end):
    """The inputs at which a dense ReLU network bends along a line, found one layer at a time."""
    shares = torch.tensor([0.0, 1.0], dtype=torch.float64)
    for depth in range(1, len(model), 2):
        values = model[:depth](start.lerp(end, shares[:, None]))
        crossings = shares[:-1, None] + shares.diff()[:, None] * values[:-1] / -values.diff(dim=0)
        shares = torch.cat([shares, crossings[values[:-1] * values[1:] < 0]]).sort().values
    return start.lerp(end, shares[:, None])


def test_a_hundred_lines_against_a_plain_linear_program(digits):
    """The prototype's 0.248337 for this problem is not the optimum, which SciPy puts at 0.247967."""
    model, (starts, ends, labels) = digits
    exact = copy.deepcopy(model).double()
    points = [breakpoints(exact, *line) for line in zip(starts.double(), ends.double(), strict=True)]
    winners = labels.repeat_interleave(torch.tensor([len(line) for line in points]))
    features = torch.nn.functional.pad(exact[:-1](torch.cat(points)), (0, 1), value=1.0)
    scores, classes = exact.fc3(features[:, :-1]), torch.eye(10, dtype=torch.float64)
    rows, limits, delta, size = [], [], torch.zeros(10, 101, dtype=torch.float64), sparse.eye(1010)
    while True:
        moved = scores + features @ delta.T
        best, rivals = (moved - 1e9 * classes[winners]).max(1)
        failing = (best + 0.05 - 1e-7 > moved.gather(1, winners[:, None])[:, 0]).nonzero()[:, 0]
        if not len(failing):
            break
        added = failing[torch.randperm(len(failing))[:100]]
        normals = classes[rivals[added]] - classes[winners[added]]
        rows.append(sparse.csr_array((normals[:, :, None] * features[added, None]).flatten(1).numpy()))
        limits.append(-0.05 - (normals * scores[added]).sum(1).numpy())
        matrix = sparse.bmat([[sparse.vstack(rows), -sparse.vstack(rows), None], [size, size, -np.ones((1010, 1))]])
        solution = optimize.linprog(
            np.r_[np.full(2020, 1 / 1010), 1], matrix, np.concatenate([*limits, np.zeros(1010)])
        )
        delta = torch.from_numpy(solution.x[:1010] - solution.x[1010:2020]).view(10, 101)
    result = lr.repair(model, lr.Segments(starts, ends, lr.Labels(labels)), "fc3", norm="l1+linf")
    assert result.objective == pytest.approx(solution.fun, rel=1e-4)
    assert result.counts["key_points"] == len(features)


@pytest.mark.parametrize("layer", [-1, -2])
def test_acas_xu_meets_phi8_on_ten_slices(layer):
    model, slices = acas.network(), acas.slices()
    part = lr.Polygons(slices, lr.AnyLabel(acas.ALLOWED, margin=1e-4))
    result = lr.repair(model, part, list(lr.layers(model))[layer])
    assert result.model is not None, result.message
    assert result.counts["regions"] == 45_647
    samples = torch.cat([inside(vertices, 10_000) for vertices in slices])
    assert lead(result.model(samples), acas.ALLOWED).min() > 0.99e-4
    if layer == -1:
        assert result.objective == pytest.approx(3.39e-4, rel=1e-2)
        report = lr.verify(model, lr.Polygons(slices, lr.AnyLabel(acas.ALLOWED, margin=0)))
        assert list(report.failing) == list(range(10))
        assert acas.violates(model, report.counterexamples).sum() == 10
