"""Each kind of repair keeps a GPU's rules on a simulated device, also where that is the default device."""

import pytest
import torch
from torch import nn

import lightning_repair as lr

from ..core.test_distill import short  # noqa: F401
from .simulated_device import simulated

LABELS = [0, 1, 2]
SPECIFICATIONS = {
    "labels": lambda x: lr.Points(x[:3], lr.Labels(LABELS)),
    "any label": lambda x: lr.Points(x[:2], lr.AnyLabel([{0, 1}, {2}])),
    "multilabel": lambda x: lr.Points(x[:3], lr.MultiLabel(torch.eye(3))),
    "bounds": lambda x: lr.Points(x[:3], lr.Bounds(0.5, 1.0)),
    "halfspaces": lambda x: lr.Points(x[:3], lr.Halfspaces([[1.0, -1, 0]], [-1.0])),
    "segments": lambda x: lr.Segments(x[:1], x[1:2], lr.Labels(1)),
    "polygons": lambda x: lr.Polygons(x[None, :3], lr.Labels(1)),
    "boxes": lambda x: lr.Boxes.around(x[:2], 0.02, lr.Labels([1, 2])),
}
WAYS = {
    "last layer": lambda x: {"solver": "highs", "keep": x[3:5]},
    "hidden layer": lambda x: {"layer": "0", "norm": "l2", "reference": x},
    "all layers": lambda x: {"layer": "all", "norm": "l2"},
}
CASES = [(kind, "last layer") for kind in SPECIFICATIONS]
CASES += [("labels", "hidden layer"), ("labels", "all layers"), ("segments", "hidden layer"), ("boxes", "all layers")]


def network():
    return nn.Sequential(nn.Linear(4, 12), nn.ReLU(), nn.Linear(12, 3))


@pytest.mark.parametrize("is_default", [False, True], ids=["moved", "default"])
@pytest.mark.parametrize(("kind", "way"), CASES)
def test_a_repair_on_a_gpu(kind, way, is_default):
    with simulated(is_default=is_default) as device:
        model, x = network().to(device), torch.randn(16, 4).to(device)
        specification = SPECIFICATIONS[kind](x)
        result = lr.repair(model, specification, **WAYS[way](x))
        assert next(result.model.parameters()).device == device
        assert lr.verify(result.model, specification).holds
        assert lr.evaluate(model, result.model, repair_set=specification).efficacy


def test_a_repair_on_mps_needs_no_float64_there():
    with simulated("mps") as device:
        model, x = network().to(device), torch.randn(16, 4).to(device)
        result = lr.repair(model, SPECIFICATIONS["multilabel"](x), norm="l2", reference=x)
        assert torch.equal(result.model(x[:3]).cpu() > 0, torch.eye(3).bool())


def test_a_model_still_gets_the_users_default_device():
    class Offset(nn.Linear):
        def forward(self, x):
            return super().forward(x) + torch.ones(3)

    with simulated(is_default=True):
        assert lr.repair(Offset(4, 3), lr.Points(torch.randn(3, 4), lr.Labels(LABELS)), norm="l2").model is not None


@pytest.mark.parametrize("misuse", [lambda x: x + torch.ones(2), lambda x: x.numpy(), lambda x: x.median(0)])
def test_the_simulation_sees_a_breach_inside_a_repair(misuse):
    def hook(module, inputs, output):
        misuse(output.detach()[:, :2])

    model = network()
    model.register_forward_hook(hook)
    with pytest.raises(AssertionError, match=r"\.py:"), simulated() as device:
        lr.verify(model.to(device), lr.Points(torch.ones(2, 4), lr.Labels(0)))


def test_a_suite_is_repaired_and_checked_on_a_default_gpu(tmp_path, short):  # noqa: F811
    with simulated(is_default=True) as device:
        model, x, suite = network(), torch.randn(40, 4), lr.Suite(tmp_path / "cases")
        suite.add(x[:2], model(x[:2]).argmin(1))
        result = suite.repair(model, x[2:], deploy="float16", progress=False)
        assert next(result.model.parameters()).device == device
        assert suite.check(result.model).holds
