"""The VNN-LIB properties of one run, and how a model file fares on them."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from ...core.patch import Patch
from ...errors import RepairError
from ...files.classes import Classes
from ...files.models.model_file import ModelFile
from ...files.vnnlib import counterexample_text, read_vnnlib
from ...report import Section
from ...report.summary import Case
from ...spec.boxes import Boxes
from ...spec.clauses import Avoid
from ..data.splits import SAVED_FOLDER, earlier_runs
from ..output.claims import some_names
from ..settings import Settings
from .adapter import ExportFailed, Findings
from .evaluator import FileEvaluator

_SAMPLES = 512  # random inputs, over all boxes, on which onnxruntime has to agree with a proof
_SCREENING_SECONDS = 5.0  # enough for an attack to find a counterexample


@dataclass(frozen=True, eq=False)
class PropertyStatus:
    """One model on every box: "holds", "fails" or "undecided"."""

    words: list[str]
    counterexamples: dict[int, Tensor]


@dataclass(frozen=True, eq=False)
class Properties:
    """The properties of one run: each file, with the boxes that it states."""

    paths: Sequence[Path] = ()
    parts: Sequence[Boxes] = ()

    @classmethod
    def read(cls, settings: Settings, file: ModelFile) -> Self:
        """Those given, and those that the runs behind `keep=` or `patch=` proved."""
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

        return any(int((part.upper > part.lower).flatten(1).sum(1).max()) > SOME_AXES for part in self.parts)

    @property
    def extent(self) -> str:
        count = len(self.names)
        return f"every input of {'the box' if count == 1 else f'all {count:,} boxes'} of {_listed(self.paths)}"

    def understood(self) -> dict[str, str]:
        facts = {}
        for path, part in self._each():
            free = int((part.upper > part.lower).flatten(1).sum(1).max())
            span = f"from {float(part.lower.min()):.6g} to {float(part.upper.max()):.6g}"
            facts[f"property={path}"] = (
                f"{len(part):,} box{'es' * (len(part) > 1)} with {free:,} free inputs, {span}, in the units that the "
                "first layer takes; the outputs that the file asserts are the unsafe ones"
            )
        return facts

    def negated(self) -> list[Boxes]:
        """For the model with its outputs negated."""
        owns = [part.requirement for part in self.parts if isinstance(part.requirement, Avoid)]
        if len(owns) < len(self.parts):
            raise RepairError("The property asks for the largest probability, but model.winner=smallest. Check both.")
        return [replace(part, requirement=Avoid(-own.a, own.b)) for part, own in zip(self.parts, owns, strict=True)]

    def screen(self, model: FileEvaluator) -> PropertyStatus:
        """A short search for counterexamples, for a model whose proof was not asked for."""
        return self._status(model, _SCREENING_SECONDS)

    def decide(self, model: FileEvaluator) -> PropertyStatus:
        return self._status(model, model.settings.repair.time_limit)

    def prove_written(self, written: FileEvaluator) -> PropertyStatus:
        """Prove the properties again on the file as it is read back."""
        status = self.decide(written)
        if unproved := [name for name, word in zip(self.names, status.words, strict=True) if word != "holds"]:
            raise ExportFailed(
                f"{written.file.name} was not proved on {some_names(unproved)}. Set repair.property_margin."
            )
        return status

    def verified(self, before: PropertyStatus | None, after: PropertyStatus, model: FileEvaluator) -> Findings:
        """What `mode=verify` reports."""
        has_page = model.settings.output is not None
        return Findings(
            sets=[PropertyListing(self, before, after)],
            proved=[self._claim(model.settings)],
            sections=self._slices(after, {model.file.name: model}) if has_page else (),
        )

    def repaired(
        self,
        before: PropertyStatus,
        after: PropertyStatus,
        original: FileEvaluator,
        written: FileEvaluator,
        patch: Patch,
    ) -> Findings:
        """What a repair reports."""
        from ...report.boxes import changed_decisions

        shares = changed_decisions(self.parts, _in_torch(original), _in_torch(written))
        winner, other = ("smallest", "largest") if original.settings.smallest_wins else ("largest", "smallest")
        inside, around = shares["inside"], shares["around"]
        notes = [
            f"The decision, taken as the {winner} output, changes on {inside[winner]:.2%} of random inputs inside the "
            f"boxes and {around[winner]:.2%} around them. With model.winner={other}: {inside[other]:.2%} and "
            f"{around[other]:.2%}."
        ]
        if aimed := patch.proof.get("aimed_margin"):
            notes.append(f"The repair aimed at a margin of {aimed:.2g}, which follows the scale of the outputs.")
        return Findings(
            sets=[PropertyListing(self, before, after)],
            proved=[f"{self._claim(original.settings)} {written.file.name} was read back."],
            notes=notes,
            sections=self._slices(before, {"before": original, "after": written}),
            metrics={"repair/decisions_changed": around[winner], "repair/decisions_changed_inside": inside[winner]},
        )

    def _claim(self, settings: Settings) -> str:
        margin = f", by a margin of {settings.repair.property_margin:g}" if settings.repair.property_margin else ""
        return f"The outputs avoid the unsafe ones{margin} on {self.extent}, by bounds that allow for rounding."

    def _slices(self, status: PropertyStatus, models: dict[str, FileEvaluator]) -> list[Section]:
        """Pictures of the first box that fails, through its counterexample."""
        if not status.counterexamples:
            return []
        from ...report.boxes import sections

        at, outputs = min(status.counterexamples), {title: _in_torch(model) for title, model in models.items()}
        return sections(self.boxes[at][1], status.counterexamples[at], outputs, self.names[at])

    def _status(self, model: FileEvaluator, time_limit: float | None) -> PropertyStatus:
        """Where onnxruntime runs the model, it has to confirm each counterexample and find none among samples."""
        from ...verification.verify import verify

        module = model.network.module if model.patch is None else model.network.deployed(model.patch)
        report = verify(module, list(self.parts), time_limit=time_limit, progress=model.progress)
        words = ["undecided" if at in report.undecided else "holds" for at in range(len(self.names))]
        found, boxes = dict(zip(report.failing, report.counterexamples, strict=True)), self.boxes
        for at, example in list(found.items()):
            is_confirmed = not model.uses_onnxruntime or _fails(model, boxes[at][1], example[None]).any()
            words[at] = "fails" if is_confirmed else "undecided"
        generator = torch.Generator().manual_seed(0)
        for at, (_, box) in enumerate(boxes) if model.uses_onnxruntime else ():
            fractions = torch.rand(max(2, _SAMPLES // len(boxes)), *box.lower.shape[1:], generator=generator)
            inputs = box.lower.lerp(box.upper, fractions.to(box.lower)).to(model.file.dtype)
            if words[at] == "holds" and (failed := _fails(model, box, inputs)).any():
                words[at], found[at] = "fails", inputs[failed][0]
        return PropertyStatus(words, {at: example for at, example in found.items() if words[at] == "fails"})

    def write_counterexamples(self, folder: Path, model: FileEvaluator, status: PropertyStatus) -> None:
        """One for each property that has any."""
        boxes = self.boxes
        first = {boxes[at][0]: example for at, example in sorted(status.counterexamples.items(), reverse=True)}
        for path, example in first.items():
            number = f"-{self.paths.index(path) + 1}" * (len(self.paths) > 1)
            text = counterexample_text(example, model.outputs(example[None])[0])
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


@dataclass(frozen=True, eq=False)
class PropertyListing:
    """The boxes under two models, as part of the report's repair set."""

    properties: Properties
    before: PropertyStatus | None
    after: PropertyStatus | None
    role: str = "repair"

    def cases(self, classes: Classes | None) -> Iterator[Case]:
        for at, name in enumerate(self.properties.names):
            before, after = (side.words[at] if side else "" for side in (self.before, self.after))
            was_right, is_right = ({"holds": True, "fails": False}.get(word) for word in (before, after))
            before, after = ({"holds": "safe", "fails": "unsafe"}.get(word, word) for word in (before, after))
            yield Case(name, "safe", None, before, after, was_right, is_right, lambda: None)


def _fails(model: FileEvaluator, box: Boxes, inputs: Tensor) -> Tensor:
    outputs = model.outputs(inputs).double()
    return ~box.requirement.take([0] * len(inputs), 1).bind(len(inputs), outputs.shape[1:]).right(outputs)


def _in_torch(model: FileEvaluator) -> Callable[[Tensor], Tensor]:
    """The model's outputs in PyTorch, since a graph with a fixed batch size would run one input at a time."""
    return replace(model, in_torch=True).outputs


def _with_margin(part: Boxes, margin: float | None) -> Boxes:
    if margin is None:
        return part
    own: Any = part.requirement
    wider = Avoid(own.a, own.b + margin) if isinstance(own, Avoid) else replace(own, margin=margin)
    return replace(part, requirement=wider)


def _listed(paths: Sequence[Path]) -> str:
    return ", ".join(path.name for path in paths)
