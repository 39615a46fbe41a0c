"""Small piecewise-linear networks, and polytopes and samples to try them on."""

from fractions import Fraction

import torch
from torch import nn
from torch.nn import functional as F


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Residual(nn.Module):
    """Convolutions, batch norm, a residual sum, max-pooling and in-place operators, on (2, 4, 4) images."""

    def __init__(self):
        super().__init__()
        self.stem, self.norm = nn.Conv2d(2, 2, 3, padding=1), nn.BatchNorm2d(2)
        self.branch, self.hidden, self.head = nn.Conv2d(2, 2, 1), nn.Linear(8, 12), nn.Linear(12, 3)
        self.norm.running_mean.normal_(0, 0.2)
        self.norm.running_var.uniform_(0.5, 2)

    def forward(self, x):
        x = F.relu(self.norm(self.stem(x)), inplace=True)
        y = self.branch(x)
        y += x
        y = F.max_pool2d(F.leaky_relu(y, 0.2), 2)
        return self.head(self.hidden(y.view(y.size(0), -1)).relu_())


def residual(seed):
    torch.manual_seed(seed)
    return Residual().eval()


def around(activation, *, width=6, inputs=2, outputs=3, seed=0):
    """Linear, the activation, linear, ReLU, linear."""
    torch.manual_seed(seed)
    activation = activation if isinstance(activation, nn.Module) else Apply(activation)
    after = activation.eval()(torch.zeros(2, width)).shape[1]
    return nn.Sequential(
        nn.Linear(inputs, width), activation, nn.Linear(after, 5), nn.ReLU(), nn.Linear(5, outputs)
    ).eval()


def whole_numbers(model, seed):
    """Weights from -1 to 1, so that breakpoints coincide, ties abound, and a binary grid lands exactly on them."""
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(torch.randint(-1, 2, parameter.shape, generator=generator))
    return model


def from_weights(*layers, activation=nn.ReLU):
    """A dense network from (weight, bias) pairs."""
    modules = []
    for weight, bias in layers:
        weight = torch.tensor(weight, dtype=torch.float32)
        layer = nn.Linear(*weight.shape[::-1], bias=bias is not None)
        layer.load_state_dict({"weight": weight} | ({} if bias is None else {"bias": torch.tensor(bias)}))
        modules += [layer, activation()]
    return nn.Sequential(*modules[:-1]).eval()


def paper_network():
    return from_weights(([[-1], [1], [1]], [0, 0, -1]), ([[-1, -1, 1]], None))


def square(half=2.0, dtype=torch.float32):
    return half * torch.tensor([[-1, -1], [1, -1], [1, 1], [-1, 1]], dtype=dtype)


def grid(half=2.0, steps=32, dtype=torch.float32):
    line = torch.linspace(-half, half, steps + 1, dtype=dtype)
    return torch.cartesian_prod(line, line)


def polygon(shape, corners=5, *, radius=1.0, dtype=torch.float32):
    """A convex polygon in a random plane."""
    angles = (torch.arange(corners) + 0.6 * torch.rand(corners)).double() * 2 * torch.pi / corners
    origin, first, second = torch.randn(3, *shape, dtype=torch.float64).flatten(1)
    flat = origin + radius * (angles.cos()[:, None] * first + angles.sin()[:, None] * second)
    return flat.reshape(corners, *shape).to(dtype)


def inside(vertices, count):
    """Random points of a polytope, many of them on or near its boundary, and its vertices."""
    shares = torch.rand(count, len(vertices), dtype=torch.float64) ** 6
    shares = torch.cat([shares / shares.sum(1, keepdim=True), torch.eye(len(vertices))])
    return (shares @ vertices.flatten(1).double()).reshape(-1, *vertices.shape[1:]).to(vertices.dtype)


def neighbours(value, count):
    """The float32 numbers next to `value`."""
    bits = torch.tensor([value], dtype=torch.float32).view(torch.int32)
    return (bits + torch.arange(-count, count + 1, dtype=torch.int32)).view(torch.float32)


def cells_of_arrangement(lines, half):
    """By exact counting: into how many cells these lines (a, b, c), meaning ax + by + c = 0, cut the open square."""
    cells, earlier = 1, []
    for a, b, c in ([Fraction(number) for number in line] for line in lines):
        if (abs(a) + abs(b)) * half <= abs(c) or any(
            a * e == b * d and a * f == c * d and b * f == c * e for d, e, f in earlier
        ):
            continue
        meets = {
            ((b * f - c * e) / (a * e - b * d), (c * d - a * f) / (a * e - b * d))
            for d, e, f in earlier
            if a * e != b * d
        }
        cells += 1 + sum(max(abs(x), abs(y)) < half for x, y in meets)
        earlier.append((a, b, c))
    return cells
