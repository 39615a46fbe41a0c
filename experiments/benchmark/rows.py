"""The benchmark's rows: which jobs each one runs, and the target that it is held to."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from experiments.benchmark import callbacks, command, growth, jobs, positions
from experiments.benchmark.lines import Line, Run
from experiments.benchmark.measuring import Measurement

_LINES_FC2_OPTIMUM = 0.052253  # From an independent float64 solve, on the images in `mnist-fog/`.
_LITERAL_LINES = partial(jobs.literal, jobs.fog_lines)
_LITERAL_SLICES = partial(jobs.literal, jobs.acas_slices)
_LINES = partial(jobs.repair, jobs.fog_lines, "fc3", norm="l1", solver="highs")
_FAILURES = {depth: partial(jobs.field_failures, f"resnet{depth}.a1_in1k") for depth in (18, 50)}


def _lines_last(run: Run) -> Iterator[Line]:
    ours, literal = run(_LINES), run(_LITERAL_LINES)
    line = _faster("100 fog lines, `fc3`, `l1`", ours, literal, 30)
    same = _agree(ours.objective, literal.objective)
    outcome = "same optimum" if same else "optimum not confirmed"
    yield replace(line, ratio=f"{line.ratio}; {outcome}", holds=line.holds and same)


def _lines_hidden(run: Run) -> Iterator[Line]:
    ours = run(partial(jobs.repair, jobs.fog_lines, "fc2", norm="l1+linf", solver="highs"))
    line = _faster("100 fog lines, `fc2`, `l1+linf`, against the literal `fc3`", ours, run(_LITERAL_LINES), 1)
    known = _agree(ours.objective, _LINES_FC2_OPTIMUM)
    outcome = "the known optimum" if known else f"optimum {ours.objective}, not {_LINES_FC2_OPTIMUM}"
    yield replace(line, ratio=f"{line.ratio}; {outcome}", holds=line.holds and known)


def _acas(run: Run) -> Iterator[Line]:
    ours = run(partial(jobs.repair, jobs.acas_slices, "fc7", norm="l1", solver="highs"))
    yield _faster("ACAS Xu, ten slices, `fc7`, `l1`", ours, run(_LITERAL_SLICES), 20)


def _faster(work: str, ours: Measurement, literal: Measurement, factor: int) -> Line:
    ratio = literal.seconds / ours.seconds
    return Line(
        work=work,
        ours=replace(ours, baseline_seconds=literal.seconds),
        ratio=f"{'over ' if literal.status == 'stopped' else ''}{ratio:.1f}× faster",
        target=f"≥ {factor}×",
        holds=ours.status == "optimal" and ratio >= factor,
    )


def _passes(
    work: str, problem: Callable[..., jobs.Problem], layer: str, norm: str, most: float | None, run: Run
) -> Iterator[Line]:
    ours = run(partial(jobs.repair, problem, layer, norm=norm))
    ratio = ours.seconds / (ours.baseline_seconds or math.nan)
    yield Line(
        work=f"{work}, {ours.counts['inputs']} images, `{layer}`, `{norm}`",
        ours=ours,
        ratio=f"{ratio:.2f} forward passes",
        target="under 4 GiB" if most is None else f"≤ {most}",
        holds=ours.status == "feasible" if most is None else ours.status == "optimal" and ratio <= most,
    )


def _resnet(
    depth: int, layer: str, norm: str, most: float | None, run: Run, count: int | None = None
) -> Iterator[Line]:
    problem = partial(jobs.field_photos, name=f"resnet{depth}.a1_in1k", chosen=run(_FAILURES[depth])[:count])
    return _passes(f"ResNet-{depth}", problem, layer, norm, most, run)


def _jacobian(run: Run) -> Iterator[Line]:
    ours = run(jobs.jacobian_rows)
    ratio = (ours.baseline_seconds or math.nan) / ours.seconds
    work = "1,000 Jacobian rows of `fc2`, against a loop"
    yield Line(
        work=work, ours=ours, ratio=f"{ratio:.1f}× faster", target="≥ 10×", holds=ratio >= 10 and ours.status == "same"
    )


def _scaling(kind: str, problem: Callable[..., jobs.Problem], count: int, run: Run) -> Iterator[Line]:
    small, large = (run(partial(jobs.repair, partial(problem, count=n), "fc2", norm="l1")) for n in (count, 10 * count))
    yield Line(work=f"{count:,} {kind}, `fc2`, `l1`", ours=small, holds=small.status == "optimal")
    memory = large.peak_mib / small.peak_mib if large.peak_mib and small.peak_mib else math.nan
    time, rows = large.seconds / small.seconds, large.counts["rows"] / max(1, small.counts["rows"])
    yield Line(
        work=f"{10 * count:,} {kind}, `fc2`, `l1`",
        ours=large,
        ratio=f"{memory:.1f}× the memory; {time:.1f}× the time for {rows:.1f}× the rows",
        target="memory ≤ 10×",
        holds=large.status == "optimal" and memory <= 10,
    )


def _regions(run: Run) -> Iterator[Line]:
    for work, problem in (("100 fog lines", jobs.fog_lines), ("ten ACAS Xu slices", jobs.acas_slices)):
        ours = run(partial(jobs.regions, problem))
        yield Line(work=f"The {ours.counts['regions']:,} linear regions of {work}", ours=ours)


def _cbc(run: Run) -> Iterator[Line]:
    for work, problem, layer in (
        ("SqueezeNet's photos", jobs.squeezenet_photos, "conv10"),
        ("100 fog lines", jobs.fog_lines, "fc3"),
        ("ten ACAS Xu slices", jobs.acas_slices, "fc7"),
    ):
        ours = run(partial(jobs.repair, problem, layer, norm="l1", solver="cbc"))
        ours = replace(ours, baseline_seconds=None)
        holds = ours.status == "optimal"
        yield Line(work=f"CBC: {work}, `{layer}`, `l1`", ours=ours, ratio=ours.status, target="optimal", holds=holds)


def _agree(first: float | None, second: float | None) -> bool:
    return first is not None and second is not None and math.isclose(first, second, rel_tol=1e-3)


ROWS: dict[str, Callable[[Run], Iterator[Line]]] = {
    "lines-last": _lines_last,
    "lines-hidden": _lines_hidden,
    "acas": _acas,
    "resnet18-l2": partial(_resnet, 18, "fc", "l2", 3),
    "random-labels": partial(_passes, "ResNet-18, random labels", jobs.random_labels, "fc", "l2", 2.5),
    "random-inputs": partial(
        _passes, "ResNet-18, noise with random labels", partial(jobs.random_labels, noise=True), "fc", "l2", 2.5
    ),
    "resnet50-l2": partial(_resnet, 50, "fc", "l2", 3),
    "resnet18-l1": partial(_resnet, 18, "fc", "l1", 10),
    "squeezenet-l1": partial(_passes, "SqueezeNet", jobs.squeezenet_photos, "conv10", "l1", 3.5),
    "resnet18-conv": partial(_resnet, 18, "layer4.1.conv2", "l2", 4, count=50),
    "resnet18-all": partial(_resnet, 18, "all", "l2", None, count=50),
    "jacobian": _jacobian,
    "more-points": partial(_scaling, "points of which 100 fail", jobs.mostly_right_points, 1_000),
    "more-lines": partial(_scaling, "fog lines", jobs.fog_lines, 10),
    "regions": _regions,
    "cbc": _cbc,
    **callbacks.ROWS,
    **command.ROWS,
    **positions.ROWS,
    **growth.ROWS,
}
