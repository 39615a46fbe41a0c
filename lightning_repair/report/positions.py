"""Labels for positions, before and after a repair: pixels as masks, and tokens as highlighted text."""

import colorsys
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from ..pipeline.buffers import Sample
from ..pipeline.outcome import Measured
from ..pipeline.tasks import Task
from ..spec.batches import tensors
from .summary import Section, Word

_SHOWN = 8
_MOST_WORDS = 200
_SIDE = 192  # pixels, of each mask on the page
_GOLDEN = 0.618  # Steps of this fraction of the colour wheel keep neighbouring classes apart.
_WRONG, _IGNORED = (200, 20, 20), (235, 235, 235)


def section(measured: Measured, tokenizer: Any = None) -> Section:
    """A section that shows the samples in which the most positions were fixed."""
    fixed = torch.stack([right.sum() for right in measured.right_after.split(measured.places)])
    pictures, passages, task = [], [], measured.task
    for number in fixed.argsort(descending=True, stable=True)[:_SHOWN].tolist():
        sample, (before, after) = measured.samples[number], measured.outputs[number]
        name = f"loader {sample.loader}, index {sample.index}"
        if sample.label.squeeze().ndim > 1:
            caption = f"{name}: label, before, after; {int(fixed[number])} of {measured.places[number]} fixed"
            pictures.append((masks(sample.label, before, after, task), caption))
        else:
            passages.append((f"{name}, before", _words(sample, before, before, task, tokenizer)))
            passages.append((f"{name}, after", _words(sample, before, after, task, tokenizer)))
    key = (
        "Wrong positions are red, and those with no label grey."
        if pictures
        else "Each wrong or fixed position shows its prediction."
    )
    return Section("Positions before and after", facts=[key], pictures=pictures, passages=passages)


def masks(label: Tensor, before: Tensor, after: Tensor, task: Task) -> Image.Image:
    """The label and both predictions side by side. For a volume, the slice with the most errors."""
    labelled = task.labelled_mask(label).reshape(label.shape)
    planes = [torch.atleast_2d(values.squeeze()).long() for values in (labelled, label, before, after)]
    planes = [plane.reshape(-1, *planes[0].shape[-2:]) for plane in planes]
    busiest = int(((planes[1] != planes[2]) * planes[0]).sum((1, 2)).argmax())
    counted, *sides = (plane[busiest] for plane in planes)
    height = _SIDE if len(counted) > 1 else _SIDE // 8
    strip = Image.new("RGB", (3 * _SIDE + 16, height), "white")
    for index, side in enumerate(sides):
        classes, where = side.unique(return_inverse=True)
        pixels = torch.tensor([_colour(number) for number in classes.tolist()], dtype=torch.uint8)[where]
        pixels[side != sides[0]] = pixels.new_tensor(_WRONG)
        pixels[counted == 0] = pixels.new_tensor(_IGNORED)
        panel = Image.fromarray(pixels.numpy()).resize((_SIDE, height), Image.Resampling.NEAREST)
        strip.paste(panel, (index * (_SIDE + 8), 0))
    return strip


def _colour(number: int) -> list[int]:
    hue = 0.12 + 0.7 * (number * _GOLDEN % 1)  # never red
    return [round(255 * channel) for channel in colorsys.hsv_to_rgb(hue, 0.45, 0.85)]


def _words(sample: Sample, before: Tensor, now: Tensor, task: Task, tokenizer: Any) -> list[Word]:
    """The input's tokens if it has one for each position, and otherwise the positions' numbers."""
    labels, labelled = sample.label.flatten().tolist(), task.labelled_mask(sample.label)[0].tolist()
    first = tensors(sample.inputs)[0][0]
    has_ids = first.ndim == 1 and not first.is_floating_point() and len(first) >= len(labels)
    names = first.tolist() if has_ids else [f"#{index}" for index in range(len(labels))]
    if has_ids and hasattr(tokenizer, "convert_ids_to_tokens"):
        names = tokenizer.convert_ids_to_tokens(names)
    words: list[Word] = []
    rows = zip(names, labels, labelled, before.flatten().long().tolist(), now.flatten().long().tolist(), strict=False)
    for name, label, counts, old, new in rows:
        if counts and new != label:
            words.append((f"{name}→{new} (label {label:g})", "bad"))
        elif counts:
            words.append((f"{name}→{new}", "good") if old != label else (str(name), ""))
    if len(words) <= _MOST_WORDS:
        return words
    return [*words[:_MOST_WORDS], (f"… and {len(words) - _MOST_WORDS:,} more", "")]
