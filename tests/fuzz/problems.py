"""One random repair problem for each seed: a network, a specification and options."""

import random
from dataclasses import dataclass

import torch
from torch import Tensor, nn

import lightning_repair as lr

from .networks import KINDS, Network, as_written_by_a_user, coinciding, piecewise_linear, sigmoidal


@dataclass(frozen=True)
class LinearRequirement:
    """A requirement, and the same written out: `a @ y + margin <= b` on each input's flat outputs."""

    requirement: object
    a: Tensor
    b: Tensor
    """Infinite where a row asks nothing."""
    margin: float | None = None
    """None unless it is about labels, which are checked on the scores and must win strictly."""
    allowed: Tensor | None = None
    """For a choice of classes. The rows are then those of the allowed class that the model prefers."""
    floor: float = 0.0


@dataclass(frozen=True)
class Problem:
    network: Network
    plain: nn.Sequential
    """The network's body, and perhaps a softmax or sigmoid."""
    model: nn.Sequential
    vertices: Tensor
    """`(inputs, 1, ...)` for points, `(segments, 2, ...)` or `(polygons, 3, ...)`."""
    linear: LinearRequirement
    layer: str | list[str]
    options: dict
    text: str
    are_boxes: bool = False
    """Whether the two vertices are a lower and an upper corner."""

    @property
    def spec(self):
        vertices, requirement = self.vertices, self.linear.requirement
        if vertices.shape[1] == 1:
            return lr.Points(vertices[:, 0], requirement)
        if vertices.shape[1] == 2:
            return (lr.Boxes if self.are_boxes else lr.Segments)(vertices[:, 0], vertices[:, 1], requirement)
        return lr.Polygons(vertices, requirement)


def _pairwise_rows(winners, competitors):
    """Rows for each position's winner against each of its competitors, which are `(inputs, positions, classes)`."""
    count, positions, classes = competitors.shape
    eye = torch.eye(positions * classes).double().view(positions, classes, -1)
    a = eye - eye[torch.arange(positions), winners][:, :, None]
    return a.flatten(1, 2), torch.where(competitors, 0.0, torch.inf).double().view(count, -1)


def labels(rng, scores):
    margin, classes = rng.choice([0.0, 0.05, 0.05, 1.0]), scores.shape[-1]
    wanted = (scores + 2 * torch.randn_like(scores)).argmax(-1)
    asked = (torch.rand(wanted.shape) < 0.7) | (wanted.ndim == 1)
    asked.view(-1)[0] = True
    competitors = (wanted[..., None] != torch.arange(classes)) & asked[..., None]
    a, b = _pairwise_rows(wanted.view(len(scores), -1), competitors.view(len(scores), -1, classes))
    return LinearRequirement(lr.Labels(wanted.masked_fill(~asked, -100), margin, class_axis=-1), a, b, margin)


def any_label(rng, scores):
    if scores.ndim > 2 or scores.shape[1] < 3:
        return labels(rng, scores)
    allowed = torch.rand_like(scores).argsort(1) < 2
    a, b = _pairwise_rows(scores.masked_fill(~allowed, -torch.inf).argmax(1, keepdim=True), ~allowed[:, None])
    return LinearRequirement(lr.AnyLabel(allowed, 0.05), a, b, 0.05, allowed)


def multi_label(rng, scores):
    targets = torch.randint(-1, 2, scores.shape).masked_fill(scores < -1e3, 0)
    targets.view(-1)[0] = rng.randrange(2)
    a, b = torch.diag_embed(1.0 - 2 * targets.flatten(1)), torch.where(targets < 0, torch.inf, 0.0).flatten(1)
    return LinearRequirement(lr.MultiLabel(targets, 0.05), a.double(), b.double(), 0.05)


def bounds(rng, outputs):
    middle, half = outputs + 0.3 * torch.randn_like(outputs), rng.choice([0.0, 0.1, 0.3, 0.5])
    free = (torch.rand_like(outputs) < 0.4) | (outputs < -1e3)
    free.view(-1)[0] = False
    lower, upper = (middle - half).masked_fill(free, -torch.inf), (middle + half).masked_fill(free, torch.inf)
    if rng.random() < 0.3:
        lower, upper, half = torch.zeros_like(lower).masked_fill(free, -torch.inf), torch.inf + upper, torch.inf
    eye = torch.eye(outputs[0].numel()).double().expand(len(outputs), -1, -1)
    a, b = torch.cat([eye, -eye], 1), torch.cat([upper.flatten(1), -lower.flatten(1)], 1)
    return LinearRequirement(lr.Bounds(lower, upper), a, b, floor=0.0 if half else float(middle[~free].abs().max()))


def halfspaces(rng, outputs):
    outputs = outputs.flatten(1)
    a = torch.randn(len(outputs), rng.randint(1, 3), outputs.shape[1]).double() * (outputs > -1e3)[:, None]
    b = (a @ outputs[..., None])[..., 0] + 0.4 * torch.randn(a.shape[:2])
    return LinearRequirement(lr.Halfspaces(a, b), a, b)


def _vertices(rng, network, corners):
    count = rng.randint(1, 6 if corners == 1 else 2)
    vertices = network.draw(count * corners).unflatten(0, (count, corners))
    if corners == 3 and rng.random() < 0.2:  # a sliver
        vertices[:, 2] = vertices[:, 0] + 10 ** -rng.uniform(2, 7) * vertices[:, 2]
    if rng.random() < 0.15:  # one input twice, most likely with requirements that conflict
        vertices[-1] = vertices[0]
    return vertices


def _options(rng, network, dtype, may_keep):
    options = {"norm": rng.choice(["l1", "linf", "l1+linf", "l2"])}
    options["solver"] = rng.choices(["highs", "auto", "cbc"], [6, 1, 1])[0]
    if rng.random() < 0.25:
        options["max_change"] = rng.choice([0.03, 0.3, 3.0])
    for name, count in ("keep", 2), ("reference", 12):
        if rng.random() < 0.15 and (name != "keep" or may_keep):
            inputs = network.draw(count)
            options[name] = (inputs.to(dtype) if inputs.is_floating_point() else inputs + (inputs == 0)).clone()
    if rng.random() < 0.04:
        options["plain"] = True
    return options


@torch.no_grad()
def problem(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    kind, dtype = rng.choice(KINDS), rng.choices([torch.float32, torch.float64, torch.bfloat16], [15, 4, 1])[0]
    network = kind(rng, rng.randint(3, 6), rng.randint(2, 4), rng.randint(2, 4))
    corners = rng.randint(1, 3) if network.piecewise_linear else 1
    ask = rng.choice([labels, labels, any_label, multi_label, bounds, bounds, halfspaces])
    on_scores = ask not in (bounds, halfspaces)

    plain = nn.Sequential(network.body)
    if (on_scores or corners == 1) and kind.__name__ != "masked" and rng.random() < 0.2:
        plain.append(nn.Softmax(-1) if ask in (labels, any_label) else nn.Sigmoid())
        network.body.head.bias[0] += 20 * (rng.random() < 0.3)  # saturated
    plain = plain.to(dtype).eval()
    vertices = _vertices(rng, network, corners)
    vertices = vertices.to(dtype) if vertices.is_floating_point() else vertices
    linear = ask(rng, (plain[0] if on_scores else plain)(vertices[:, 0]).double())

    names = [name for name in lr.layers(plain) if name != "0.head"]
    layer = rng.choices(["0.head", rng.choice(names), "all", [rng.choice(names), "0.head"]], [35, 61, 2, 2])[0]
    options = _options(rng, network, dtype, ask is labels or kind.__name__ != "tagger")
    text = f"{kind.__name__} {dtype} {[*plain[1:]]}, {ask.__name__} on {tuple(vertices.shape[:2])}, {layer}"
    return Problem(
        network,
        plain,
        as_written_by_a_user(plain, rng),
        vertices,
        linear,
        layer,
        options,
        f"{text}, {_described(options)}",
    )


@torch.no_grad()
def box_problem(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    kind, dtype = (
        rng.choice([piecewise_linear, piecewise_linear, coinciding, sigmoidal]),
        rng.choice([torch.float32] * 3 + [torch.float64]),
    )
    network = kind(rng, rng.randint(3, 6), 0, rng.randint(2, 4))
    plain = nn.Sequential(network.body).to(dtype).eval()
    centres = network.draw(rng.randint(1, 2)).to(dtype)
    radii = rng.choice([0.01, 0.1, 1.0]) * torch.rand_like(centres) * (torch.rand_like(centres) < 0.8)
    ask = rng.choice([labels, labels, any_label, multi_label, bounds, halfspaces])
    while (linear := ask(rng, plain(centres).double())).floor:  # No network is constant on a whole box.
        pass
    if ask in (labels, any_label, multi_label) and rng.random() < 0.2:
        plain.append(nn.Sigmoid() if ask is multi_label else nn.Softmax(-1))
    layer, options = rng.choice(["0.head", "0.head", "0.second", "all"]), _options(rng, network, dtype, True)
    options["time_limit"] = 5.0
    text = f"{kind.__name__} {dtype} {[*plain[1:]]}, {ask.__name__} on boxes, {layer}, {_described(options)}"
    corners = torch.stack([centres - radii, centres + radii], 1)
    return Problem(
        network, plain, as_written_by_a_user(plain, rng), corners, linear, layer, options, text, are_boxes=True
    )


def _described(options):
    return {name: "..." if isinstance(value, Tensor) else value for name, value in options.items()}
