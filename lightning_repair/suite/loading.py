"""Turn cases into the properties that `verify` and `repair` take."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import nn

from ..errors import RepairError
from ..models.allclose import agree
from ..models.copying import isolated_eval_mode, working_copy
from ..models.runner import Runner
from ..spec.batches import Batch, as_batch, batch_size, tensors
from ..spec.clauses import Avoid
from ..spec.completions import Completions
from ..spec.constraints import Constraints
from ..spec.points import Points
from ..spec.properties import Property, inputs_of
from ..spec.requirements import AnyLabel, Bounds, Halfspaces, Labels, MultiLabel, Requirement
from .arrays import CaseArrays
from .cases import Case
from .storing import OPTION_DEFAULTS, REGION_TYPES

_MEASURED_TEXTS = 16  # So many of the shortest and of the longest texts are encoded, to find two of unlike lengths.


@dataclass(frozen=True)
class CaseLoader(CaseArrays):
    """Builds properties from cases, and passes raw inputs through the user's `encode`."""

    encode: Callable[[list[Any]], Any] | None
    tokenizer: Any
    texts_alone: bool
    """Whether each text is encoded by itself, with no padding."""

    def properties(self, cases: Sequence[Case], margin: float) -> list[Property]:
        """A property for each run of cases that fit in one batch, so that the items keep the order of the cases."""
        groups = (list(group) for _, group in groupby(cases, lambda case: case.layout))
        return [self.of_group(group, margin) for group in self.batches(groups)]

    def batches(self, groups: Iterable[list[Case]]) -> Iterator[list[Case]]:
        """The groups, with each text in a group of its own if texts are encoded alone."""
        for group in groups:
            yield from ([case] for case in group) if self.texts_alone and group[0].kind == "text" else [group]

    def check_classes(self, model: Any, cases: Sequence[Case]) -> None:
        """Refuse class names that are too many or too few for the model's output, or are numbered from 1."""
        case = next((case for case in cases if case.labels), None)
        if case and self.classes.indices and isinstance(model, nn.Module):
            inputs = inputs_of(self.of_group([case], 0.0))
            with isolated_eval_mode():
                self.classes.check_count(math.prod(Runner(working_copy(model), inputs).output_shape))

    def depends_on_padding(self, model: Any, cases: Sequence[Case]) -> bool:
        """Whether the shortest text gets other outputs beside the longest, as when a model pools with no mask."""
        texts = [case for case in cases if case.kind == "text"]
        texts = [case for case in texts if case.layout == texts[0].layout]
        if len(texts) < 2 or self.encode is None or not isinstance(model, nn.Module):
            return False
        texts.sort(key=lambda case: len("".join(case.content)))
        ends = self.raw(texts[:_MEASURED_TEXTS] + texts[_MEASURED_TEXTS:][-_MEASURED_TEXTS:])
        ends.sort(key=lambda text: sum(tensor.numel() for tensor in tensors(self.encoded([text]))))
        pair = [ends[0], ends[-1]]
        batches = self.encoded(pair[:1]), self.encoded(pair)
        if len({tuple(tensor.shape[1:] for tensor in tensors(batch)) for batch in batches}) == 1:
            return False
        with isolated_eval_mode():
            model = working_copy(model)
            alone, padded = (Runner(model, batch).outputs(batch, scores=False)[0] for batch in batches)
        return alone.shape == padded.shape and not agree(alone, padded, max(1e-3, 4 * torch.finfo(alone.dtype).eps))

    def of_group(self, cases: Sequence[Case], margin: float) -> Property:
        first = cases[0]
        if first.kind == "prompt":
            if self.tokenizer is None:
                raise RepairError(f"The case '{first.id}' is a prompt. Open the suite with encode=tokenizer.")
            prompts, targets = [case.content for case in cases], [case.expected["completion"] for case in cases]
            options = first.expected.get("options", {})
            try:
                return Completions(prompts, targets, self.tokenizer, margin=self._margin(cases, margin), **options)
            except RepairError as error:
                for case in cases if len(cases) > 1 else ():  # One of these raises the error under its own id.
                    self.of_group([case], margin)
                raise RepairError(f"The case '{first.id}': {error}") from error
        requirement = self._requirement(cases, margin)
        if first.kind in ("text", "file", "image") or (first.kind == "row" and self.encode is not None):
            if self.encode is None:
                raise RepairError(
                    f"The case '{first.id}' is a raw {first.kind}. Open the suite with encode=, a function from a "
                    "list of such inputs to the model's batch."
                )
            return Points(self.encoded(self.raw(cases)), requirement)
        inputs = self.inputs(cases)
        arguments = (inputs[:, 0], inputs[:, 1]) if first.kind in ("segment", "box") else (inputs,)
        return REGION_TYPES.get(first.kind, Points)(*arguments, requirement)

    def raw(self, cases: Sequence[Case]) -> list[Any]:
        """What `encode` gets: texts, pairs of texts, rows as dicts, paths of files, or Pillow images."""
        kind = cases[0].kind
        if kind == "row":
            return self.rows(cases)
        if kind == "text":
            return [case.content if isinstance(case.content, str) else tuple(case.content) for case in cases]
        return list(map(_png, self.paths(cases))) if kind == "image" else self.paths(cases)

    def encoded(self, raw: Sequence[Any]) -> Batch:
        encode: Any = self.encode
        options = {"padding": True, "truncation": True, "return_tensors": "pt"} if hasattr(encode, "pad_token") else {}
        batch = as_batch(encode(list(raw), **options), "The values that encode returned")
        if batch_size(batch) != len(raw):
            raise RepairError(f"encode made a batch of {batch_size(batch)} from {len(raw)} inputs. Return one each.")
        return batch

    def _margin(self, cases: Sequence[Case], margin: float) -> Any:
        return self.field(cases, "margin") if "margin" in cases[0].expected else margin

    def _requirement(self, cases: Sequence[Case], margin: float) -> Requirement:
        first, kind = cases[0], cases[0].requirement
        options = {name: value for name, value in first.expected.items() if name in OPTION_DEFAULTS}
        options["margin"] = self._margin(cases, margin)
        if kind in ("label", "any_label"):
            if first.labels is not None:
                labels: Any = [self.indices(case) for case in cases]
            elif (labels := self.field(cases, kind)).dtype != bool:
                labels = labels.astype(np.int64)
            return (Labels if kind == "label" else AnyLabel)(labels, **options)
        if kind == "a":
            return Halfspaces(self.field(cases, "a"), self.field(cases, "b"))
        if kind == "avoid_a":
            return Avoid(*(torch.from_numpy(self.field(cases, name)) for name in ("avoid_a", "avoid_b")))
        return _PerOutput(self, cases, options)


def _png(path: Path) -> Image.Image:
    with Image.open(path, formats=["PNG"]) as image:
        image.load()
    return image


class _PerOutput(Requirement):
    """Stored multilabel targets or bounds, read on binding because their layout depends on the output's shape."""

    def __init__(self, arrays: CaseArrays, cases: Sequence[Case], options: dict[str, Any]) -> None:
        self._arrays, self._cases, self._options = arrays, cases, options
        self.on_scores = cases[0].requirement in ("multilabel", "present")  # type: ignore[misc]
        self.threshold = options.get("threshold", 0.5)

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        if self.on_scores:
            return MultiLabel(self._arrays.targets(self._cases, shape), **self._options).bind(count, shape)
        return Bounds(*self._arrays.bounds(self._cases, shape)).bind(count, shape)
