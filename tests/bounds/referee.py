"""Oracles for a box, which share no code with the package: a mixed-integer program, and a gradient attack."""

import numpy as np
import torch
from scipy import optimize
from torch import nn


def largest(model, lower, upper, normal):
    """The exact maximum of `normal @ model(x)` over one box, for a `Sequential` of `Linear` and `ReLU`."""
    layers = [(each.weight.detach().double().numpy(), each.bias.detach().double().numpy()) for each in model[::2]]
    low, high = lower.double().numpy(), upper.double().numpy()
    total = len(low) + 2 * sum(len(bias) for _, bias in layers[:-1])
    floors, ceilings, whole, rows = np.zeros(total), np.ones(total), np.zeros(total), []
    inputs, first = np.arange(len(low)), len(low)
    floors[inputs], ceilings[inputs] = low, high
    for weight, bias in layers[:-1]:
        centre, reach = weight @ (low + high) / 2 + bias, np.abs(weight) @ (high - low) / 2
        least, most = np.minimum(centre - reach, 0), np.maximum(centre + reach, 0)
        outputs, switches = np.arange(first, first + 2 * len(bias)).reshape(2, -1)
        ceilings[outputs], whole[switches] = most, 1
        value, switch, before = np.eye(total)[outputs], np.eye(total)[switches], weight @ np.eye(total)[inputs]
        rows += [
            optimize.LinearConstraint(value - before, lb=bias),
            optimize.LinearConstraint(value - before - least[:, None] * switch, ub=bias - least),
            optimize.LinearConstraint(value - most[:, None] * switch, ub=0),
        ]
        inputs, first, low, high = outputs, first + 2 * len(bias), 0 * most, most
    weight, bias = layers[-1]
    normal = np.asarray(normal, float)
    cost, bounds = -(normal @ weight) @ np.eye(total)[inputs], optimize.Bounds(floors, ceilings)
    found = optimize.milp(cost, constraints=rows, integrality=whole, bounds=bounds, options={"mip_rel_gap": 1e-7})
    assert found.status == 0
    return float(normal @ bias - found.fun)


def attacked(model, boxes, excess, starts=256, steps=30):
    """The largest `excess(outputs, box)` that signed gradient ascent finds."""
    worst = -torch.inf
    for box, (lower, upper) in enumerate(zip(boxes.lower.float(), boxes.upper.float(), strict=True)):
        points = lower.lerp(upper, torch.rand(starts, *lower.shape))
        for step in range(steps):
            values = excess(model(points.requires_grad_()), box)
            worst = max(worst, float(values.detach().max()))
            (gradient,) = torch.autograd.grad(values.sum(), points)
            points = (points.detach() + 0.2 * 0.85**step * (upper - lower) * gradient.sign()).clamp(lower, upper)
    return worst


def behind(labels):
    """By how much each box's label loses."""

    def excess(outputs, box):
        own = nn.functional.one_hot(torch.tensor(labels[box]), outputs.shape[1]).bool()
        return outputs.masked_fill(own, -torch.inf).amax(1) - outputs[:, labels[box]]

    return excess
