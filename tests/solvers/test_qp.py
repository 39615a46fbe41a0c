"""The ℓ2 master problem on many rows, against non-negative least squares on the dense matrix."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from lightning_repair.deadline import Deadline
from lightning_repair.rows import Factored, Rows
from lightning_repair.solvers.qp import QuadraticMaster

CLASSES, WIDTH, INPUTS, COMPETITORS = 130, 12, 50, 24


def last_layer_rows():
    """Each input's label must gain on some other classes. Returns the rows as factors and as a dense matrix."""
    h = (torch.randn(INPUTS, WIDTH) + 0.5).repeat_interleave(COMPETITORS, 0)
    labels = torch.arange(INPUTS).repeat_interleave(COMPETITORS)
    g = torch.eye(CLASSES)[labels] - torch.eye(CLASSES)[torch.randint(INPUTS, CLASSES, labels.shape)]
    return g[:, None], h[:, None], (g[:, :, None].double() * h[:, None]).flatten(1)


def test_sparse_products_equal_the_dense_ones():
    g, h, dense = last_layer_rows()
    g[-1, 0, :5] = 3.0  # One row has more nonzeros than the first rows suggest.
    dense[-1] = (g[-1].T.double() * h[-1]).flatten()
    rows = Rows([(CLASSES, WIDTH)], [[Factored(g, h)]])
    change, weights = torch.randn(dense.shape[1]).double(), torch.rand(len(dense)).double()
    assert torch.allclose(rows.times(change), dense @ change)
    assert torch.allclose(rows.combined(weights), weights @ dense)
    assert torch.allclose(rows.combined(weights, magnitudes=True), weights @ dense.abs())


def test_rows_that_leave_the_gram_matrix_still_hold_at_the_optimum():
    g, h, dense = last_layer_rows()
    targets, master = torch.rand(len(dense)).double(), QuadraticMaster(Deadline())
    for count in (600, 900, len(dense)):
        solution = master.step(Rows([(CLASSES, WIDTH)], [[Factored(g[:count], h[:count])]]), targets[:count])
        assert (dense[:count] @ solution.change >= targets[:count] - 1e-7).all()
    # Lawson and Hanson's reduction of the least-distance problem.
    system, wanted = np.vstack([dense.T, targets]), np.eye(dense.shape[1] + 1)[-1]
    residual = system @ nnls(system, wanted)[0] - wanted
    assert (solution.duals > 0).sum() > 150
    assert float(solution.change.norm()) == pytest.approx(np.linalg.norm(residual[:-1] / residual[-1]), rel=1e-7)


def test_contradictory_rows_among_many_are_not_met():
    g, h, dense = last_layer_rows()
    g[-1], h[-1], targets = -g[0], h[0], -torch.ones(len(dense)).double()
    targets[[0, -1]] = 1.0
    assert not QuadraticMaster(Deadline()).step(Rows([(CLASSES, WIDTH)], [[Factored(g, h)]]), targets).feasible
