"""The work that the benchmark times. Each job loads its model and inputs, warms up, and only then starts the clock."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import lightning_repair as lr
from experiments.benchmark.literal import solve_literally
from experiments.benchmark.measuring import Measurement, Memory, timed
from experiments.data import acas, images, mnist
from experiments.tasks import failures, predictions

Problem = tuple[Any, Any]
"""A model and its specification."""

_FAILING_POINTS = 100
_BATCH_SIZES = (8, 32)


@dataclass(frozen=True, kw_only=True)
class Options:
    cap: float = 600.0
    """Seconds after which the literal LP, or a repair, is stopped."""
    repeats: int = 3
    photos: int | None = None
    """A cap on the photos that are read, for a quick trial."""


def fog_lines(options: Options, count: int = 100) -> Problem:
    model = mnist.network()
    starts, ends, labels = mnist.fog_lines(model, count)
    return model, lr.Segments(starts, ends, lr.Labels(labels))


def mostly_right_points(options: Options, count: int) -> Problem:
    """100 fog images that the network gets wrong, and clean ones that it gets right."""
    model = mnist.network()
    wrong, (inputs, labels) = failures(model, mnist.fog_points(1_000)), mnist.clean("train", stop=2 * count)
    right = (predictions(model, inputs) == labels).nonzero()[: count - _FAILING_POINTS, 0]
    inputs, labels = (torch.cat([a[:_FAILING_POINTS], b[right]]) for a, b in zip(wrong, (inputs, labels), strict=True))
    return model, lr.Points(inputs, lr.Labels(labels))


def acas_slices(options: Options) -> Problem:
    return acas.network(), lr.Polygons(acas.slices(), lr.AnyLabel(acas.ALLOWED, margin=1e-4))


def field_failures(name: str, options: Options) -> list[int]:
    inputs, labels = images.imagenet("field", options.photos)
    return (predictions(images.resnet(name), inputs) != labels).nonzero()[:, 0].tolist()


def field_photos(options: Options, name: str, chosen: list[int]) -> Problem:
    inputs, labels = images.imagenet("field", options.photos)
    return images.resnet(name), lr.Points(inputs[chosen], lr.Labels(labels[chosen]))


def random_labels(options: Options, noise: bool = False) -> Problem:
    """64 photos, or images of Gaussian noise, whose features are much alike. Each is given a random class."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(64, 3, 224, 224, generator=generator) if noise else images.imagenet("field", 64)[0]
    labels = torch.randint(1000, (len(inputs),), generator=generator)
    return images.resnet("resnet18.a1_in1k"), lr.Points(inputs, lr.Labels(labels))


def squeezenet_photos(options: Options) -> Problem:
    inputs, labels = images.photos("repair", options.photos)
    return images.squeezenet(), lr.Points(inputs, lr.Labels(labels))


def repair(problem: Callable[[Options], Problem], layer: str, options: Options, **settings: Any) -> Measurement:
    """The whole call. On photos, the baseline is a forward pass at the faster of two batch sizes."""
    model, spec = problem(options)
    memory = Memory()
    call = partial(lr.repair, model, layer=layer, time_limit=options.cap, progress=False, **settings)
    call(spec=spec.take(slice(2 if isinstance(spec, lr.Points) else 1)))
    has_photos = isinstance(spec, lr.Points) and spec.inputs.ndim > 2
    peaks: list[float | None] = []
    passes: dict[int, list[float]] = {size: [] for size in _BATCH_SIZES if has_photos}

    def after_each_run() -> None:
        """The baseline is timed in turns with the repair, so that a drift in the machine's speed falls on both."""
        peaks.append(memory.peak_mib())
        for size, times in passes.items():
            times.append(forward_seconds(model, spec.inputs, 1, [size]))

    seconds, result = timed(partial(call, spec=spec), options.repeats, after_each_run)
    return Measurement(
        seconds=seconds,
        baseline_seconds=min(map(statistics.median_high, passes.values()), default=None),
        peak_mib=peaks[0],
        status=result.status.name.lower(),
        objective=result.objective,
        split={name: value for name, value in result.timings.items() if name != "total"},
        counts={"inputs": len(spec), "rows": result.counts.get("rows", 0)},
    )


def literal(problem: Callable[[Options], Problem], options: Options) -> Measurement:
    model, spec = problem(options)
    memory = Memory()
    solution = solve_literally(model, spec, cap=options.cap)
    return Measurement(
        seconds=solution.seconds,
        peak_mib=memory.peak_mib(),
        status="stopped" if solution.objective is None else "optimal",
        objective=solution.objective,
        counts={"rows": solution.rows},
    )


def regions(problem: Callable[[Options], Problem], options: Options) -> Measurement:
    model, spec = problem(options)
    memory = Memory()
    lr.count_regions(model, spec.take(slice(1)))
    seconds, count = timed(partial(lr.count_regions, model, spec), options.repeats)
    return Measurement(seconds=seconds, peak_mib=memory.peak_mib(), counts={"regions": count})


def jacobian_rows(options: Options) -> Measurement:
    """One row of `fc2`'s Jacobian for each of 1,000 images. The library has no public call for this step alone."""
    from lightning_repair.decoupling.layers import choose_layer
    from lightning_repair.decoupling.linearisation import Linearisation, MemoryBudget
    from lightning_repair.models.runner import Runner

    model, (inputs, labels) = mnist.network(), mnist.fog_points(1_000)
    normals = (torch.eye(10)[(labels + 1) % 10] - torch.eye(10)[labels]).double()
    layer = choose_layer(model, "fc2", [name for name, _ in model.named_parameters()])
    weights = list(model.get_submodule("fc2").parameters())
    memory = Memory()

    @torch.no_grad()
    def batched(samples: Any) -> Any:
        return Linearisation(samples, layer, MemoryBudget(), lambda: None).rows(torch.arange(len(inputs)), normals)

    def looped() -> list[tuple[Tensor, ...]]:
        return [
            torch.autograd.grad(model(x) @ normal, weights) for x, normal in zip(inputs, normals.float(), strict=True)
        ]

    samples = Runner(mnist.network(), inputs).samples(inputs, layer.parameters, scores=True)
    batched(samples)
    seconds, rows = timed(partial(batched, samples), options.repeats)
    peak = memory.peak_mib()
    looped()
    baseline, gradients = timed(looped, options.repeats)
    sums = torch.tensor([sum(float(part.sum()) for part in row) for row in gradients], dtype=torch.float64)
    same = torch.allclose(rows.times(torch.ones(rows.size, dtype=torch.float64)), sums, rtol=1e-3, atol=1e-2)
    return Measurement(seconds=seconds, baseline_seconds=baseline, peak_mib=peak, status="same" if same else "differ")


def forward_seconds(model: nn.Module, inputs: Tensor, repeats: int, sizes: Sequence[int] = _BATCH_SIZES) -> float:
    """One pass without gradients, at the fastest of these batch sizes."""
    return min(timed(partial(_forward, model, inputs, size), repeats)[0] for size in sizes)


@torch.no_grad()
def _forward(model: nn.Module, inputs: Tensor, batch_size: int) -> None:
    for batch in inputs.split(batch_size):
        model(batch)
