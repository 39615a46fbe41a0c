"""Pictures of a model on one polygon or segment, before and after a repair. They are exact, not sampled."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ..decoupling.model import DecoupledModel
from ..errors import RepairError
from ..models.copying import exact_eval_mode, private_copy
from ..models.runner import Runner
from ..regions.argmax import corners
from ..regions.cells import Cells
from ..regions.evaluation import FaceBlock
from ..regions.faces import Faces
from ..regions.partition import RegionBudget
from ..regions.restriction import RESOLUTION
from ..regions.splitting import split_by_argmax
from ..spec.constraints import Constraints
from ..spec.polytopes import Polygons, Segments
from ..verification.polytopes import MAX_REGIONS, Polytopes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = ("before", "after")


def plot_polygon(
    model: nn.Module,
    polygons: Polygons,
    repaired: nn.Module | None = None,
    *,
    index: int = 0,
    class_names: Sequence[str] | None = None,
    max_regions: int = MAX_REGIONS,
) -> "Figure":
    """Draw the linear regions of polygon `index`, coloured by prediction, with `repaired` beside `model`.

    The prediction is the largest output; a single output counts as class 1 above zero.
    """
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    prop = _one(polygons, Polygons, index)
    if len(prop.outlines[0]) < 3:
        raise RepairError(f"Polygon {index} has no area. Draw it as Segments, with plot_segment.")
    with exact_eval_mode():
        partitions = [_Partition(each, prop, max_regions) for each in (model, repaired) if each is not None]
        predictions = [partition.predictions() for partition in partitions]
    classes = torch.cat([winners for _, winners in predictions]).unique().tolist()
    if class_names is not None and len(class_names) <= max(classes):
        raise RepairError(f"class_names has no name for class {max(classes)}. Give one for each output.")
    # A class keeps its colour from one picture to the next where the palette is large enough.
    palette = colormaps["tab10" if len(classes) <= 10 else "tab20"]
    colours = {c: palette(c if max(classes) < 10 else number % palette.N) for number, c in enumerate(classes)}
    view = _View(prop)

    figure = Figure(figsize=(4.2 * len(partitions) + 1.6, 4.2), layout="constrained")
    panels = figure.subplots(1, len(partitions), squeeze=False, sharex=True, sharey=True)[0]
    for axes, title, partition, (cells, winners) in zip(panels, _TITLES, partitions, predictions, strict=False):
        fills = [colours[winner] for winner in winners.tolist()]
        regions = Cells.from_rows(partition.faces.corners, partition.faces.counts, partition.faces.spec_index)
        width = float(np.clip(12 / np.sqrt(len(regions)), 0.12, 0.8))
        axes.add_collection(PolyCollection(view(cells), facecolors=fills, linewidths=0, antialiaseds=False))
        axes.add_collection(
            PolyCollection(view(regions), facecolors="none", edgecolors=(1, 1, 1, 0.6), linewidths=width)
        )
        count = f"{len(regions):,} region{'s' * (len(regions) != 1)}"
        axes.set(title=f"{title}: {count}" if len(partitions) > 1 else count, xlabel=view.labels[0], aspect=view.aspect)
        axes.margins(0)
        axes.autoscale_view()
    panels[0].set_ylabel(view.labels[1])
    handles = [Patch(color=colours[c], label=str(c)) for c in classes]
    legend = figure.legend(
        handles=handles, title="prediction", loc="outside right center", ncols=1 + len(classes) // 16
    )
    for text, number in zip(legend.get_texts(), classes, strict=True):
        # Matplotlib would drop a label that starts with an underscore, and take one with dollar signs for a formula.
        text.set(text=str(number if class_names is None else class_names[number]), parse_math=False)
    return figure


def plot_segment(
    model: nn.Module,
    segments: Segments,
    repaired: nn.Module | None = None,
    *,
    index: int = 0,
    max_regions: int = MAX_REGIONS,
) -> "Figure":
    """Draw by how much the requirement holds along segment `index`, for `model` and for `repaired`.

    For labels that is the logit margin; otherwise it is the least `b - a·y`.
    """
    from matplotlib.figure import Figure

    prop = _one(segments, Segments, index)
    with exact_eval_mode():
        partitions = [_Partition(each, prop, max_regions) for each in (model, repaired) if each is not None]
        curves = [partition.margins() for partition in partitions]
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for title, (positions, margins) in zip(_TITLES, curves, strict=False):
        axes.plot(positions, margins, label=title if len(partitions) > 1 else "model")
    required = partitions[0].required
    axes.axhline(required, color="black", linestyle="--", linewidth=0.8, label=f"required ({required:g})")
    low, high = axes.get_ylim()
    axes.axhspan(low, required, color="tab:red", alpha=0.07, linewidth=0)
    axes.set(xlim=(0, 1), ylim=(low, high), xlabel="fraction of the way from start to end", ylabel="margin")
    axes.legend()
    return figure


class _Partition:
    """One model's regions on one polytope, and its outputs at their corners."""

    def __init__(self, model: nn.Module, prop: Segments | Polygons, max_regions: int) -> None:
        copy = private_copy(model)
        self._constraints: Constraints = prop.requirement.bind(1, Runner(copy, prop.corners).output_shape)
        polytopes = Polytopes(copy.base if isinstance(copy, DecoupledModel) else copy, prop, max_regions=max_regions)
        self.faces: Faces = polytopes.faces
        self._block = FaceBlock(
            torch.arange(len(self.faces)).to(self.faces.spec_index), self.faces, polytopes.outputs(copy)
        )
        self._budget = RegionBudget(polytopes.restriction, max_regions, 0)
        self.required = 0.0 if self._constraints.margin is None else float(self._constraints.margin)

    def predictions(self) -> tuple[Cells, Tensor]:
        outputs = self._block.outputs
        scores = outputs if outputs.shape[1] > 1 else torch.cat([torch.zeros_like(outputs), outputs], 1)
        return self._split_by_argmax(self.faces.corners, scores, self.faces.counts)

    def margins(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the curve. It bends between regions, and wherever another constraint becomes the tightest."""
        found = corners(self._block, self._constraints.allowed, self._budget)
        violation = (self._constraints.violation(found.outputs) - self.required).to(found.points)
        violation = violation[:, violation.isfinite().all(0)]
        if not violation.numel():
            raise RepairError("The requirement asks nothing of this segment, so it has no margin. Draw another.")
        cells, _ = self._split_by_argmax(found.points, violation, found.faces.new_full((len(violation) // 2,), 2))
        ends = cells.corners[cells.centres()[:, 0].argsort()].cpu()
        ends = torch.where(ends[:, :1, :1] <= ends[:, 1:2, :1], ends, ends.flip(1)).flatten(0, 1)
        return ends[:, 0].numpy(), -ends[:, 1:].amax(1).numpy()

    def _split_by_argmax(self, points: Tensor, values: Tensor, counts: Tensor) -> tuple[Cells, Tensor]:
        cells = Cells.from_rows(torch.cat([points, values], 1), counts, torch.arange(len(counts)).to(counts))
        tolerance = RESOLUTION * values.amax(1).abs().max().expand(len(counts))
        return split_by_argmax(cells, points.shape[1], tolerance, self._budget)


class _View:
    """Coordinates to draw in: the two inputs that vary if there are just two, else true lengths within the plane."""

    def __init__(self, prop: Polygons) -> None:
        frame, vertices = prop.frames[0].flatten(1).cpu().double(), prop.vertices[0].flatten(1).cpu().double()
        directions = frame[1:] - frame[0]
        varying = directions.any(0).nonzero()[:, 0]
        if len(varying) == 2:
            self._matrix, self._origin = directions[:, varying], frame[0, varying]
            self.labels, self.aspect = [f"input {axis}" for axis in varying.tolist()], "auto"
            return
        edges = vertices[1:] - vertices[0]
        first = edges[edges.any(1)][0]
        along = first / first.norm()
        offsets = edges - torch.outer(edges @ along, along)
        across = offsets[offsets.norm(dim=1).argmax()]
        axes = torch.stack([along, across / across.norm()], 1)
        self._matrix, self._origin = directions @ axes, (frame[0] - vertices[0]) @ axes
        self.labels, self.aspect = ["distance along the first edge", "distance from the first edge"], "equal"

    def __call__(self, cells: Cells) -> Any:
        return (cells.corners[..., :2].cpu() @ self._matrix + self._origin).numpy()


def _one(prop: Any, kind: type[Segments | Polygons], index: int) -> Any:
    if not isinstance(prop, kind):
        raise RepairError(f"This picture needs {kind.__name__}, not a {type(prop).__name__}.")
    if not isinstance(index, int) or not -len(prop) <= index < len(prop):
        raise RepairError(f"There is no number {index!r} among {len(prop)} {kind.__name__}. Use 0 to {len(prop) - 1}.")
    return prop.take([index])
