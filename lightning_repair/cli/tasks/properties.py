"""The VNN-LIB properties of one run, and how a model file fares on them."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...core.patch import Patch
from ...errors import RepairError, listed
from ...files.models.model_file import ModelFile
from ...files.vnnlib import counterexample_text, read_vnnlib
from ...report import Section
from ...spec.boxes import Boxes
from ...spec.clauses import Avoid
from ...suite.report import CaseResult
from ...verification.boxes import SOME_AXES
from ...verification.evaluator import Evaluator
from ...verification.verify import verify
from ..data.case_files import case_files, is_property
from ..settings import Settings
from .adapter import CaseListing, ExportFailed, Findings
from .comparison import movement
from .evaluator import FileEvaluator

_COMPARED_VALUES, _MOST_COMPARED = 2**21, 20_000  # limits on the random inputs that measure what a repair changed
_SHOWN_VALUES, _EXPLAINED_BOXES = 10, 5  # limits on what is printed of counterexamples
_SCREENING_SECONDS = 5.0  # enough for the PGD attack to find a counterexample


@dataclass(frozen=True, eq=False)
class PropertyStatus:
    """How one model fares on every box."""

    model: FileEvaluator
    results: list[CaseResult]
    counterexamples: dict[int, Tensor]
    reasons: dict[int, str]
    """Why each undecided box is undecided."""
    timed_out: bool


def read_property(path: Path, file: ModelFile, margin: float | None) -> Boxes:
    """The boxes of a VNN-LIB file for this model. With a `margin`, they must hold by that much."""
    if file.inputs:
        raise RepairError(f"{file.name} takes several inputs or tokens, and a property is about one tensor.")
    shape = None if file.sample_shape is None or None in file.sample_shape else [n or 1 for n in file.sample_shape]
    boxes = read_vnnlib(path, file.module(), input_shape=shape)
    file.check_units(path, boxes.corners)
    if margin is None:
        return boxes
    own: Any = boxes.requirement
    stricter = replace(own, b=own.b + margin) if isinstance(own, Avoid) else replace(own, margin=margin)
    return replace(boxes, requirement=stricter)


class Properties:
    """The properties of `property=`, and those that the earlier runs in `keep=` or `patch=` proved."""

    def __init__(self, settings: Settings, file: ModelFile) -> None:
        paths = [path for path, argument in case_files(settings).items() if is_property(path, argument)]
        if paths and settings.repair.plain == "false":
            raise RepairError("A property is proved on ordinary weights only. Use repair.plain=true.")
        self.settings = settings
        self.by_file = {path: read_property(path, file, settings.repair.property_margin) for path in paths}
        # Each box, counted through the files, as its file and its number there.
        self._boxes = [(path, at) for path, boxes in self.by_file.items() for at in range(len(boxes))]
        self.names = [path.name + f", box {at + 1}" * (len(self.by_file[path]) > 1) for path, at in self._boxes]

    def __bool__(self) -> bool:
        return bool(self.by_file)

    @property
    def has_many_inputs(self) -> bool:
        return any(_free_inputs(boxes) > SOME_AXES for boxes in self.by_file.values())

    def understood(self) -> dict[str, str]:
        facts = {}
        for path, boxes in self.by_file.items():
            free = _free_inputs(boxes)
            span = f"from {float(boxes.lower.min()):.6g} to {float(boxes.upper.max()):.6g}"
            facts[f"property={path}"] = (
                f"{len(boxes):,} box{'es' * (len(boxes) > 1)} with {free:,} free inputs, {span}, in the units that the "
                "first layer takes; the outputs that the file asserts are the unsafe ones"
            )
        return facts

    def specification(self) -> list[Boxes]:
        """What a repair must meet. If the smallest output wins, that is on the model with its outputs negated."""
        given: list[Any] = list(self.by_file.values())
        if not self.settings.smallest_wins:
            return given
        if not all(isinstance(boxes.requirement, Avoid) for boxes in given):
            raise RepairError("The property asks for the largest probability, but model.winner=smallest. Check both.")
        return [replace(boxes, requirement=Avoid(-boxes.requirement.a, boxes.requirement.b)) for boxes in given]

    def verified(self, before: FileEvaluator | None, model: FileEvaluator) -> Findings:
        """What `mode=verify` reports."""
        status = self._check(model, self.settings.repair.time_limit)
        return Findings(
            sets=[CaseListing(self._check(before).results if before else None, status.results)],
            proved=[self._claim()],
            sections=self._slices(status, {model.file.name: model}) if self.settings.output else (),
            explanations=list(self._explanations(status)),
            files=self._counterexample_files(status),
        )

    def unrepaired(self, original: FileEvaluator) -> Findings:
        """What a run reports that found no repair."""
        status = self._check(original)
        return Findings(sets=[CaseListing(status.results, None)], files=self._counterexample_files(status))

    def repaired(
        self, original: FileEvaluator, written: FileEvaluator, patch: Patch, *, is_regression: bool
    ) -> Findings:
        """Prove the properties again on the file as it is read back, and measure what the repair changed."""
        after = self._check(written, self.settings.repair.time_limit)
        if unproved := [result.id for result in after.results if not result.passed]:
            why = " ".join(self._explanations(after))
            way_out = "" if after.timed_out else " Set repair.property_margin."
            raise ExportFailed(f"{written.file.name} was not proved on {listed(unproved)}. {why}{way_out}")
        before = self._check(original)
        inside, around = ([_in_torch(model)(inputs) for model in (original, written)] for inputs in self._probes())
        winner, other = ("smallest", "largest") if self.settings.smallest_wins else ("largest", "smallest")
        changed = {
            end: [_changed_decisions(original, end, *pair) for pair in (inside, around)] for end in (winner, other)
        }
        (typical, largest), nearby = movement(*inside), movement(*around)[0]
        notes = [
            f"On random inputs inside the boxes, the outputs moved by {typical:.3g} (root mean square), and by at most "
            f"{largest:.3g}. Around the boxes they moved by {nearby:.3g}."
        ]
        if not is_regression and (original.output_count > 1 or original.activation == "sigmoid"):
            notes.append(
                f"The decision changes on {changed[winner][0]:.2%} of those inside and {changed[winner][1]:.2%} "
                f"around, if the {winner} output wins. With model.winner={other}: {changed[other][0]:.2%} and "
                f"{changed[other][1]:.2%}."
            )
        notes.append(
            "Only the given properties were proved. Any other that held before may no longer hold: verify it again, "
            "or add it to the repair with property=."
        )
        if aimed := patch.proof.get("aimed_margin"):
            notes.append(f"The repair aimed at a margin of {aimed:.2g}, which follows the scale of the outputs.")
        return Findings(
            sets=[CaseListing(before.results, after.results)],
            proved=[f"{self._claim()} {written.file.name} was read back."],
            notes=notes,
            sections=self._slices(before, {"before": original, "after": written}),
            metrics={
                "repair/decisions_changed": changed[winner][1],
                "repair/decisions_changed_inside": changed[winner][0],
                "repair/output_change_inside": typical,
            },
            files=self._counterexample_files(before),
        )

    def save(self, folder: Path) -> None:
        """Keep the files for `keep=`."""
        for number, path in enumerate(self.by_file, 1):
            name = path.name if ".vnnlib" in path.name else f"{path.stem}.vnnlib{path.suffix}"
            shutil.copyfile(path, folder / (f"{number}-" * (folder / name).exists() + name))

    def _box(self, number: int) -> Boxes:
        path, at = self._boxes[number]
        return self.by_file[path].take([at])

    def _check(self, model: FileEvaluator, time_limit: float | None = _SCREENING_SECONDS) -> PropertyStatus:
        """Prove or refute each box. If onnxruntime runs the model, it has to confirm each counterexample."""
        report = verify(model.module, list(self.by_file.values()), time_limit=time_limit, progress=model.progress)
        found, reasons = {}, dict(report.reasons)
        for at, example in zip(report.failing, report.counterexamples, strict=True):
            requirement, outputs = self._box(at).requirement, model.outputs(example[None]).double()
            if model.uses_onnxruntime and Evaluator(model.activation).evaluate(requirement, outputs).holds.all():
                reasons[at] = "an input is so near the border that it is unsafe in PyTorch and safe in onnxruntime"
            else:
                found[at] = example
        results = []
        for at, name in enumerate(self.names):
            passed = False if at in found else None if at in reasons or at in report.undecided else True
            results.append(CaseResult(name, passed, "safe", {True: "safe", False: "unsafe", None: "undecided"}[passed]))
        return PropertyStatus(model, results, found, reasons, report.timed_out)

    def _probes(self) -> list[Tensor]:
        """Random inputs inside the boxes, and random inputs around them."""
        from ...core.cegis.sampling import surroundings

        given = list(self.by_file.values())
        lower = torch.cat([boxes.lower.flatten(1) for boxes in given])
        upper = torch.cat([boxes.upper.flatten(1) for boxes in given])
        shape, generator = given[0].lower.shape[1:], torch.Generator().manual_seed(1)
        count = max(64, min(_MOST_COMPARED, _COMPARED_VALUES // lower.shape[1]))
        drawn = torch.randint(len(lower), (count,), generator=generator)
        inside = lower[drawn].lerp(upper[drawn], torch.rand(count, lower.shape[1], generator=generator).to(lower))
        return [inputs.view(-1, *shape) for inputs in (inside, surroundings(lower, upper, shape, count, generator))]

    def _explanations(self, status: PropertyStatus) -> Iterator[str]:
        """The counterexamples of the first failing boxes, and why the first undecided ones are undecided."""
        names, model = self.names, status.model
        for at, example in sorted(status.counterexamples.items())[:_EXPLAINED_BOXES]:
            outputs = model.outputs(example[None])[0]
            yield f"Counterexample to {names[at]}: X = {_vector(example)} gives Y = {_vector(outputs)}."
        if status.counterexamples and self.settings.output is None:
            yield "With output=FOLDER, it is written in full to counterexample.txt."
        for at, reason in sorted(status.reasons.items())[:_EXPLAINED_BOXES]:
            yield f"{names[at]} is undecided because {reason}."
        if status.timed_out:
            yield "Raise repair.time_limit."

    def _claim(self) -> str:
        margin = f", by a margin of {least:g}" if (least := self.settings.repair.property_margin) else ""
        boxes = "the box" if len(self.names) == 1 else f"all {len(self.names):,} boxes"
        extent = f"every input of {boxes} of {', '.join(path.name for path in self.by_file)}"
        return f"The outputs avoid the unsafe ones{margin} on {extent}, by bounds that allow for rounding."

    def _slices(self, status: PropertyStatus, models: dict[str, FileEvaluator]) -> list[Section]:
        """Pictures of the first box that fails, through its counterexample."""
        if not status.counterexamples:
            return []
        from ...report.boxes import sections

        at, outputs = min(status.counterexamples), {title: _in_torch(model) for title, model in models.items()}
        return sections(self._box(at), status.counterexamples[at], outputs, self.names[at])

    def _counterexample_files(self, status: PropertyStatus) -> dict[str, str]:
        """The first counterexample of each property that has any, in VNN-COMP's format."""
        files: dict[str, str] = {}
        for at, example in sorted(status.counterexamples.items()):
            number = f"-{list(self.by_file).index(self._boxes[at][0]) + 1}" * (len(self.by_file) > 1)
            if (name := f"counterexample{number}.txt") not in files:
                files[name] = counterexample_text(example, status.model.outputs(example[None])[0])
        return files


def _free_inputs(boxes: Boxes) -> int:
    return int((boxes.upper > boxes.lower).flatten(1).sum(1).max())


def _changed_decisions(model: FileEvaluator, winner: str, before: Tensor, after: Tensor) -> float:
    """The fraction of inputs on which another output is the "largest" or "smallest", or a lone one changes sides."""
    evaluator, sign = Evaluator(model.activation), -1 if winner == "smallest" and before.shape[1] > 1 else 1
    return float((evaluator.predictions(sign * before, 1) != evaluator.predictions(sign * after, 1)).double().mean())


def _vector(values: Tensor) -> str:
    numbers = [f"{value:.9g}" for value in values.flatten()[:_SHOWN_VALUES].tolist()]
    return f"[{', '.join(numbers)}{', ...' * (values.numel() > _SHOWN_VALUES)}]"


def _in_torch(model: FileEvaluator) -> Callable[[Tensor], Tensor]:
    """The model's outputs in PyTorch, since a graph with a fixed batch size would run one input at a time."""
    return replace(model, in_torch=True).outputs
