"""Optima on the paper's MNIST network, as found in float64 by an independent implementation."""

import pytest

import lightning_repair as lr
from experiments.data import mnist


@pytest.mark.parametrize(
    ("layer", "norm", "solver", "optimum"),
    [
        ("fc3", "l1", "cbc", 28.019116),
        ("fc3", "l1+linf", "cbc", 0.250022),
        ("fc2", "l1", "auto", 16.359807),
        ("fc2", "l1+linf", "highs", 0.046221),
    ],
)
def test_one_hundred_fog_points(data_dir, layer, norm, solver, optimum):
    inputs, labels = mnist.fog_points()
    result = lr.repair(mnist.network(), lr.Points(inputs, lr.Labels(labels)), layer, norm=norm, solver=solver)
    assert result.status is lr.Status.OPTIMAL
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert result.counts["rows"] < 900
    assert (result.model(inputs).argmax(1) == labels).all()
