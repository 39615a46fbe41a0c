"""Seeded problems whose status and objective each release records. NumPy's legacy generator never changes."""

import itertools

import numpy as np
import torch

import lightning_repair as lr

from . import kit


def problems(seed):
    """Each problem's name, and the arguments of its `repair`."""
    generator = np.random.RandomState(seed)
    model, x = kit.network(torch.float64)[:3], torch.from_numpy(generator.randn(48, 4))
    model.load_state_dict({k: torch.from_numpy(generator.randn(*v.shape) / 2) for k, v in model.state_dict().items()})
    wrong = model(x).argmin(1)
    specs = {
        "labels": lr.Points(x[:4], lr.Labels(wrong[:4])),
        "any_label": lr.Points(x[:4], lr.AnyLabel([{0, 2}] * 4)),
        "multilabel": lr.Points(x[:3], lr.MultiLabel(torch.eye(3))),
        "bounds": lr.Points(x[:4], lr.Bounds(-0.1, 0.1)),
        "halfspaces": lr.Points(x[:4], lr.Halfspaces([[1.0, -1, 2]], [-3.0])),
        "segments": lr.Segments(x[:1], x[1:2], lr.Labels(wrong[0])),
        "polygons": lr.Polygons(x[None, :3], lr.Labels(wrong[0])),
        "conflict": lr.Points(x[[0, 0]], lr.Labels([0, 1])),
    }
    for (name, spec), (layer, norm) in itertools.product(specs.items(), [("2", "l1"), ("0", "l2")]):
        yield f"{name} {layer} {norm}", (model, spec, layer), {"norm": norm}
    options = {
        "linf": {"norm": "linf"},
        "l1+linf": {"norm": "l1+linf"},
        "reference": {"norm": "l2", "reference": x[8:]},
        "keep": {"norm": "l2", "keep": x[8:12]},
        "max_change": {"max_change": 1e-3},
    }
    for name, given in options.items():
        yield name, (model, specs["labels"], "2"), given
    yield "all layers", (model, specs["labels"], "all"), {"norm": "l2"}
    yield "boxes", (model, lr.Boxes.around(x[:1], 0.05, lr.Labels(wrong[0])), "2"), {"norm": "l2"}


def outcomes(seeds=(0, 1)):
    """The status of each problem, and its objective where that is proved optimal."""
    found = {}
    for seed in seeds:
        for name, arguments, options in problems(seed):
            result = lr.repair(*arguments, **options, solver="highs", progress=False)
            objective = result.objective if result.status is lr.Status.OPTIMAL else None
            found[f"{name}, seed {seed}"] = [result.status.value, objective]
    return found
