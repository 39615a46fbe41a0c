"""The benchmark's rows for several layers and for boxes, each at its usual size and at ten times that."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

import lightning_repair as lr
from experiments.benchmark import jobs
from experiments.benchmark.lines import Line, Run, tenfold
from experiments.benchmark.measuring import Measurement
from experiments.data import mnist
from experiments.tasks import attackable

_RADIUS = 0.03


def _fog(options: jobs.Options, count: int) -> jobs.Problem:
    inputs, labels = mnist.fog_points(count)
    return mnist.network(), lr.Points(inputs, lr.Labels(labels))


def _balls(options: jobs.Options, count: int) -> jobs.Problem:
    model = mnist.network()
    inputs, labels = attackable(model, mnist.clean("train", 3_000, 3_000 + 40 * count), _RADIUS)
    return model, lr.Boxes.around(inputs[:count], _RADIUS, lr.Labels(labels[:count]), clip=(0, 1))


def _all_layers(problem: Callable[..., jobs.Problem], count: int, options: jobs.Options) -> Measurement:
    torch.manual_seed(0)
    return jobs.repair(partial(problem, count=count), "all", options, norm="l2", reference=mnist.reference()[0])


def _growth(kind: str, problem: Callable[..., jobs.Problem], count: int, run: Run) -> Iterator[Line]:
    small, large = (run(partial(_all_layers, problem, size)) for size in (count, 10 * count))
    return tenfold(f"{{:,}} {kind}, `all`, `l2`, with reference", "inputs", small, large, "feasible")


ROWS: dict[str, Callable[[Run], Iterator[Line]]] = {
    "more-layers": partial(_growth, "fog points", _fog, 100),
    "more-boxes": partial(_growth, f"balls of radius {_RADIUS} around digits", _balls, 30),
}
