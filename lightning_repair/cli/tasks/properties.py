"""The VNN-LIB properties of one run, and how a model file fares on them."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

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
from ...verification.evaluator import Evaluator
from ..data.splits import SAVED_FOLDER, earlier_runs
from ..settings import Settings
from .adapter import ExportFailed, Findings
from .comparison import movement
from .evaluator import FileEvaluator
from .suite_cases import CaseListing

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


@dataclass(frozen=True, eq=False)
class Properties:
    """The properties of one run: each file, with the boxes that it states."""

    paths: Sequence[Path] = ()
    parts: Sequence[Boxes] = ()

    @classmethod
    def read(cls, settings: Settings, file: ModelFile) -> Self:
        """The properties of `property=`, and those that the earlier runs in `keep=` or `patch=` proved."""
        saved = [path for run in earlier_runs(settings) for path in sorted((run / SAVED_FOLDER).glob("*.vnnlib*"))]
        paths = list({path.resolve(): path for path in (*settings.properties, *saved)}.values())
        if not paths:
            return cls()
        if file.inputs:
            raise RepairError(f"{file.name} takes several inputs or tokens, and a property is about one tensor.")
        if settings.repair.plain == "false":
            raise RepairError("A property is proved on ordinary weights only. Use repair.plain=true.")
        stated = file.sample_shape
        shape = None if stated is None or None in stated else [size or 1 for size in stated]
        parts = [read_vnnlib(path, file.module(), input_shape=shape) for path in paths]
        for path, part in zip(paths, parts, strict=True):
            file.check_units(path, part.corners)
        return cls(paths, [_with_margin(part, settings.repair.property_margin) for part in parts])

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def boxes(self) -> list[tuple[Path, Boxes]]:
        return [(path, part.take([at])) for path, part in self._each() for at in range(len(part))]

    @property
    def names(self) -> list[str]:
        return [
            path.name + f", box {at + 1}" * (len(part) > 1) for path, part in self._each() for at in range(len(part))
        ]

    @property
    def has_many_inputs(self) -> bool:
        from ...verification.boxes import SOME_AXES

        return any(_free_inputs(part) > SOME_AXES for part in self.parts)

    def understood(self) -> dict[str, str]:
        facts = {}
        for path, part in self._each():
            free = _free_inputs(part)
            span = f"from {float(part.lower.min()):.6g} to {float(part.upper.max()):.6g}"
            facts[f"property={path}"] = (
                f"{len(part):,} box{'es' * (len(part) > 1)} with {free:,} free inputs, {span}, in the units that the "
                "first layer takes; the outputs that the file asserts are the unsafe ones"
            )
        return facts

    def negated(self) -> list[Boxes]:
        """The properties, restated for the model with its outputs negated."""
        if not all(isinstance(part.requirement, Avoid) for part in self.parts):
            raise RepairError("The property asks for the largest probability, but model.winner=smallest. Check both.")
        parts: Sequence[Any] = self.parts
        return [replace(part, requirement=Avoid(-part.requirement.a, part.requirement.b)) for part in parts]

    def check(self, model: FileEvaluator, time_limit: float | None = _SCREENING_SECONDS) -> PropertyStatus:
        """Prove or refute each box. If onnxruntime runs the model, it has to confirm each counterexample."""
        from ...verification.verify import verify

        report = verify(model.module, list(self.parts), time_limit=time_limit, progress=model.progress)
        found, reasons, boxes = {}, dict(report.reasons), self.boxes
        for at, example in zip(report.failing, report.counterexamples, strict=True):
            requirement, outputs = boxes[at][1].requirement, model.outputs(example[None]).double()
            if model.uses_onnxruntime and Evaluator(model.activation).evaluate(requirement, outputs).holds.all():
                reasons[at] = "an input is so near the border that it is unsafe in PyTorch and safe in onnxruntime"
            else:
                found[at] = example
        results = []
        for at, name in enumerate(self.names):
            passed = False if at in found else None if at in reasons or at in report.undecided else True
            results.append(CaseResult(name, passed, "safe", {True: "safe", False: "unsafe", None: "undecided"}[passed]))
        return PropertyStatus(model, results, found, reasons, report.timed_out)

    def prove_written(self, written: FileEvaluator) -> PropertyStatus:
        """Prove the properties again on the file as it is read back."""
        status = self.check(written, written.settings.repair.time_limit)
        if unproved := [result.id for result in status.results if not result.passed]:
            why = " ".join(self._explanations(status))
            way_out = "" if status.timed_out else " Set repair.property_margin."
            raise ExportFailed(f"{written.file.name} was not proved on {listed(unproved)}. {why}{way_out}")
        return status

    def verified(self, before: PropertyStatus | None, after: PropertyStatus) -> Findings:
        """What `mode=verify` reports."""
        model = after.model
        return Findings(
            sets=[CaseListing(before.results if before else None, after.results)],
            proved=[self._claim(model.settings)],
            sections=self._slices(after, {model.file.name: model}) if model.settings.output else (),
            explanations=list(self._explanations(after)),
        )

    def repaired(self, before: PropertyStatus, after: PropertyStatus, patch: Patch, *, is_regression: bool) -> Findings:
        """What a repair reports."""
        original, written = before.model, after.model
        inside, around = ([_in_torch(model)(inputs) for model in (original, written)] for inputs in self._probes())
        winner, other = ("smallest", "largest") if original.settings.smallest_wins else ("largest", "smallest")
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
            proved=[f"{self._claim(original.settings)} {written.file.name} was read back."],
            notes=notes,
            sections=self._slices(before, {"before": original, "after": written}),
            metrics={
                "repair/decisions_changed": changed[winner][1],
                "repair/decisions_changed_inside": changed[winner][0],
                "repair/output_change_inside": typical,
            },
        )

    def _probes(self) -> list[Tensor]:
        """Random inputs inside the boxes, and random inputs around them."""
        from ...core.cegis.sampling import surroundings

        lower = torch.cat([part.lower.flatten(1) for part in self.parts])
        upper = torch.cat([part.upper.flatten(1) for part in self.parts])
        shape, generator = self.parts[0].lower.shape[1:], torch.Generator().manual_seed(1)
        count = max(64, min(_MOST_COMPARED, _COMPARED_VALUES // lower.shape[1]))
        boxes = torch.randint(len(lower), (count,), generator=generator)
        inside = lower[boxes].lerp(upper[boxes], torch.rand(count, lower.shape[1], generator=generator).to(lower))
        return [inputs.view(-1, *shape) for inputs in (inside, surroundings(lower, upper, shape, count, generator))]

    def _explanations(self, status: PropertyStatus) -> Iterator[str]:
        """The counterexamples of the first failing boxes, and why the first undecided ones are undecided."""
        names, model = self.names, status.model
        for at, example in sorted(status.counterexamples.items())[:_EXPLAINED_BOXES]:
            outputs = model.outputs(example[None])[0]
            yield f"Counterexample to {names[at]}: X = {_vector(example)} gives Y = {_vector(outputs)}."
        if status.counterexamples and model.settings.output is None:
            yield "With output=FOLDER, it is written in full to counterexample.txt."
        for at, reason in sorted(status.reasons.items())[:_EXPLAINED_BOXES]:
            yield f"{names[at]} is undecided because {reason}."
        if status.timed_out:
            yield "Raise repair.time_limit."

    def _claim(self, settings: Settings) -> str:
        margin = f", by a margin of {settings.repair.property_margin:g}" if settings.repair.property_margin else ""
        boxes = "the box" if len(self.names) == 1 else f"all {len(self.names):,} boxes"
        extent = f"every input of {boxes} of {', '.join(path.name for path in self.paths)}"
        return f"The outputs avoid the unsafe ones{margin} on {extent}, by bounds that allow for rounding."

    def _slices(self, status: PropertyStatus, models: dict[str, FileEvaluator]) -> list[Section]:
        """Pictures of the first box that fails, through its counterexample."""
        if not status.counterexamples:
            return []
        from ...report.boxes import sections

        at, outputs = min(status.counterexamples), {title: _in_torch(model) for title, model in models.items()}
        return sections(self.boxes[at][1], status.counterexamples[at], outputs, self.names[at])

    def write_counterexamples(self, folder: Path, status: PropertyStatus) -> None:
        """Write one counterexample for each property that has any, in VNN-COMP's format."""
        boxes = self.boxes
        first = {boxes[at][0]: example for at, example in sorted(status.counterexamples.items(), reverse=True)}
        for path, example in first.items():
            number = f"-{self.paths.index(path) + 1}" * (len(self.paths) > 1)
            text = counterexample_text(example, status.model.outputs(example[None])[0])
            (folder / f"counterexample{number}.txt").write_text(text, encoding="utf-8")

    def save(self, folder: Path) -> None:
        """Keep the files for `keep=`."""
        for number, path in enumerate(self.paths, 1):
            (folder / SAVED_FOLDER).mkdir(exist_ok=True)
            name = path.name if ".vnnlib" in path.name else f"{path.stem}.vnnlib{path.suffix}"
            is_taken = (folder / SAVED_FOLDER / name).exists()
            shutil.copyfile(path, folder / SAVED_FOLDER / (f"{number}-" * is_taken + name))

    def _each(self) -> Iterator[tuple[Path, Boxes]]:
        return zip(self.paths, self.parts, strict=True)


def _free_inputs(part: Boxes) -> int:
    return int((part.upper > part.lower).flatten(1).sum(1).max())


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


def _with_margin(part: Boxes, margin: float | None) -> Boxes:
    if margin is None:
        return part
    own: Any = part.requirement
    wider = replace(own, b=own.b + margin) if isinstance(own, Avoid) else replace(own, margin=margin)
    return replace(part, requirement=wider)
