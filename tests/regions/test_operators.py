"""Every supported operator: the recorded program is the model, and the model is affine on each region."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lightning_repair as lr
from lightning_repair.decoupling.jvp import jvp
from lightning_repair.verification.polytopes import Polytopes

from . import geometry
from .networks import Apply, around, polygon, square

ANYTHING = lr.Bounds(upper=1e9)


def through_a_view(x):
    x = x.clone()
    whole = x.view(-1, 2, 3)
    x[:, :4].relu_()
    x[:, 1] += x[:, 5].abs()
    return whole.flatten(1)


def into_zeros(x):
    result = x.new_zeros(len(x), 8)
    result[:, 1:4] = x[:, :3].relu()
    result[:, [0, 7]] = x[:, 4:].abs()
    return result


def on_images(function):
    return lambda x: function(torch.cat([x, -x, 0.5 * x + 0.1, x.flip(1) - 0.1], 1).view(-1, 2, 3, 4)).flatten(1)


class Shared(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(6, 6)

    def forward(self, x):
        return self.layer(self.layer(x).relu())


LIMITS = torch.linspace(-0.5, 0.5, 6)
ACTIVATIONS = {
    "ReLU": nn.ReLU(),
    "ReLU in place": nn.ReLU(inplace=True),
    "leaky in place": lambda x: F.leaky_relu_(x, 0.3),
    "PReLU": nn.PReLU(6, init=-0.4),
    "RReLU": nn.RReLU(),
    "ReLU6": lambda x: F.relu6(8 * x, inplace=True),
    "hardtanh": nn.Hardtanh(-0.3, 0.4),
    "hardsigmoid": lambda x: F.hardsigmoid(5 * x),
    "softshrink": nn.Softshrink(0.3),
    "threshold": nn.Threshold(0.2, 0.2),
    "clamp": lambda x: x.clamp(-0.2, 0.3) + x.clamp_min(0.1) + x.clone().clamp_(max=0) + x.clip(-torch.inf, 0.5),
    "clamp to tensors": lambda x: x.clamp(LIMITS.to(x), (LIMITS + 0.5).to(x)),
    "clamp to itself": lambda x: x.clamp(min=x.flip(1)[:, :1]),
    "abs": lambda x: x.abs_(),
    "maximum": lambda x: torch.maximum(x[:, :3], x[:, 3:]) + torch.min(LIMITS[:3].to(x), x[:, :3]),
    "maxout": lambda x: x.view(-1, 2, 3).max(2).values,
    "amax and amin": lambda x: torch.cat([x.amax(1, keepdim=True), x.view(-1, 3, 2).amin(1)], 1),
    "max_pool1d": lambda x: F.max_pool1d(x[:, None], 3, 2, 1)[:, 0],
    "max_pool2d": on_images(nn.MaxPool2d(2, ceil_mode=True)),
    "dilated max_pool2d": on_images(nn.MaxPool2d((2, 3), (1, 2), 1, (2, 1))),
    "max_pool3d": on_images(lambda x: F.max_pool3d(x[:, None], 2)),
    "adaptive max-pool": on_images(nn.AdaptiveMaxPool2d((2, 3))),
    "padded with -inf": on_images(lambda x: F.max_pool2d(F.pad(x, (0, 0, 0, 1), value=-torch.inf), 2)),
    "average pooling": on_images(lambda x: F.avg_pool2d(x.relu(), 2, 1) + F.adaptive_avg_pool2d(x, (2, 3))),
    "channels last": on_images(lambda x: F.adaptive_avg_pool2d(x.relu().to(memory_format=torch.channels_last), 1)),
    "resampling": on_images(lambda x: F.interpolate(F.pad(x.relu(), (1,) * 4, "reflect"), size=3, mode="bilinear")),
    "circular padding": on_images(lambda x: F.pad(x.relu(), (1,) * 4, "circular")),
    "convolutions": nn.Sequential(
        nn.Unflatten(1, (2, 3)), nn.ConvTranspose1d(2, 2, 2, 2), nn.Conv1d(2, 2, 3, groups=2), nn.ReLU(), nn.Flatten()
    ),
    "linear over positions": nn.Sequential(nn.Unflatten(1, (2, 3)), nn.Linear(3, 2, bias=False), nn.Flatten()),
    "batch norm and dropout": nn.Sequential(nn.BatchNorm1d(6), nn.Dropout(), nn.ReLU()),
    "weight norm": nn.utils.parametrizations.weight_norm(nn.Linear(6, 4)),
    "split and stack": lambda x: torch.stack([part.relu() for part in x.chunk(2, 1)], 2).transpose(1, 2).flatten(1),
    "arithmetic": lambda x: (1 - x.relu() / 3).cumsum(1) - x.mean(1, keepdim=True) * LIMITS.to(x),
    "einsum": lambda x: torch.einsum("bi,ij->bj", x.relu(), torch.outer(LIMITS, LIMITS + 1).to(x)),
    "constant masks": lambda x: torch.where(LIMITS > 0, x.relu(), -x).masked_fill(LIMITS < -0.4, 2.0),
    "writes through a view": through_a_view,
    "writes into zeros": into_zeros,
    "a layer called twice": Shared(),
    "an unused smooth branch": lambda x: (x.tanh(), x.relu())[1],
}


def assert_affine_on_regions(model, part, polytopes):
    """The model, run by PyTorch in float64, is the mean of its corners at random points of every region."""
    faces, exact = polytopes.faces, copy.deepcopy(model).double()
    shares = torch.rand(len(faces.corners), 1, dtype=torch.float64) ** 3
    face = torch.repeat_interleave(faces.counts)

    def mean(values):
        totals = values.new_zeros(len(faces), 1).index_add_(0, face, shares)
        return values.new_zeros(len(faces), values.shape[1]).index_add_(0, face, shares * values) / totals

    at_corners = exact(geometry.inputs_at(part, faces.corners))
    torch.testing.assert_close(
        exact(geometry.inputs_at(part, mean(faces.corners))), mean(at_corners), atol=1e-9, rtol=0
    )
    torch.testing.assert_close(polytopes.outputs(model), at_corners, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_operator(name):
    model = around(copy.deepcopy(ACTIVATIONS[name]), inputs=3)
    vertices = polygon((3,), radius=2.0)
    model[-3].bias -= model[:-2](vertices).mean(0)  # so that the last ReLU has breakpoints on the polygon
    for part in lr.Polygons(vertices[None], ANYTHING), lr.Segments(vertices[:1], vertices[2:3], ANYTHING):
        polytopes = Polytopes(model, part)
        assert polytopes.regions > 1 or isinstance(part, lr.Segments)
        assert_affine_on_regions(model, part, polytopes)


@pytest.mark.parametrize(
    "name", ["PReLU", "batch norm and dropout", "weight norm", "a layer called twice", "convolutions"]
)
def test_key_points_are_differentiable_in_every_parameter(name):
    model = around(copy.deepcopy(ACTIVATIONS[name])).double()
    part = lr.Polygons(square()[None], ANYTHING)
    polytopes = Polytopes(model, part)
    faces, inputs = polytopes.faces, geometry.inputs_at(part, polytopes.faces.anchors)
    for parameter, value in model.named_parameters():
        tangent = {parameter: torch.randn_like(value)}
        evaluation = polytopes._evaluation([parameter])
        samples = evaluation.samples(torch.arange(len(faces)), faces.anchors, {parameter: value.detach()})
        ours = jvp(lambda moved, s=samples: s.run(moved, s.inputs), samples.parameters, tangent)[1]
        theirs = jvp(lambda moved: torch.func.functional_call(model, moved, inputs), {parameter: value}, tangent)[1]
        torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize(
    "wrap",
    [
        pytest.param(lambda net, x: net(x.float()).float(), id="casts"),
        pytest.param(lambda net, x: net(x.mul_(2).sub_(x.clone() / 2)), id="overwrites its input"),
        pytest.param(lambda net, x: net(x.reshape(1, 2)), id="batch size fixed at 1"),
        pytest.param(lambda net, x: net(x).squeeze().flatten(1), id="no batch of 1"),
        pytest.param(lambda net, x: net(torch.add(x, 0, out=torch.empty_like(x))), id="out="),
        pytest.param(lambda net, x: net(x.view(int(torch.tensor(x.shape)[0]), -1)), id="shape arithmetic"),
        pytest.param(lambda net, x: {"logits": net(x), "other": x.exp()}, id="dict"),
        pytest.param(lambda net, x: net(x).softmax(1), id="softmax"),
        pytest.param(lambda net, x: F.log_softmax(net(x), -1).view(-1, 3), id="log-softmax"),
        pytest.param(lambda net, x: net(x).sigmoid_(), id="sigmoid"),
    ],
)
def test_habits_of_forward_leave_the_regions_alone(wrap):
    net = around(nn.ReLU())
    model = Apply(lambda x: wrap(net, x))
    model.net = net
    vertices = square()[None]
    part = lr.Polygons(vertices, lr.Labels(0))
    found, expected = Polytopes(model, part), Polytopes(net, part)
    assert found.regions == expected.regions > 10
    torch.testing.assert_close(found.outputs(model).sum(0), expected.outputs(net).sum(0))
    assert torch.equal(vertices[0], square())


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("convert", [torch.fx.symbolic_trace, torch.jit.script])
def test_converted_modules(convert):
    model, part = around(nn.ReLU()), lr.Polygons(square()[None], ANYTHING)
    assert Polytopes(convert(model), part).regions == lr.count_regions(model, part)
