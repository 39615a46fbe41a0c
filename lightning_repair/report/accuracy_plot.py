"""A plot of some repaired samples with their predictions before and after, for the callback's logger."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..pipeline.outcome import Measured
from ..spec.batches import tensors
from .images import as_image
from .positions import masks

_COLUMNS, _SHOWN, _BARS = 4, 8, 10


def before_and_after(measured: Measured) -> Figure:
    """Plot images as they are, and other inputs as bars of their outputs. pyplot's global state is not used."""
    count, task = min(len(measured), _SHOWN), measured.task
    rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = Figure(figsize=(2.2 * columns, 2.4 * rows))
    figure.subplots_adjust(left=0.04, right=0.96, bottom=0.2 / rows / 2, top=1 - 0.2 / rows, hspace=0.5)
    for index in range(count):
        sample, (before, after) = measured.samples[index], measured.outputs[index]
        axes = figure.add_subplot(rows, columns, index + 1)
        if task.has_positions:
            axes.imshow(masks(sample.label, before, after, task), aspect="auto", interpolation="nearest")
            axes.set_axis_off()
            axes.set_title("label, before, after", fontsize=9)
            continue
        if (image := as_image(tensors(sample.inputs)[0][0], least_side=2)) is not None:
            axes.imshow(image, cmap="gray")
            axes.set_axis_off()
        else:
            _draw_outputs(axes, before, after, legend=index == 0)
        title = f"label {task.describe_label(sample.label)}\n{task.describe(before)} → {task.describe(after)}"
        axes.set_title(title, fontsize=9, color="black" if measured.right_after[index] else "tab:red")
    return figure


def _draw_outputs(axes: Axes, before: Tensor, after: Tensor, *, legend: bool) -> None:
    pair = torch.stack([before.flatten(), after.flatten()]).double().nan_to_num(posinf=0.0, neginf=0.0)
    shown = pair.amax(0).topk(min(_BARS, pair.shape[1])).indices.sort().values
    positions = torch.arange(len(shown))
    for values, shift, name, colour in ((pair[0], -0.2, "before", "darkgray"), (pair[1], 0.2, "after", "tab:blue")):
        axes.bar((positions + shift).tolist(), values[shown].tolist(), 0.4, label=name, color=colour)
    axes.set_xticks(positions.tolist(), shown.tolist(), fontsize=7)
    axes.set_yticks([])
    if legend:
        axes.legend(fontsize=7)
