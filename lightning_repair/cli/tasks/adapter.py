"""The interface between the command's flows, `verify` and `repair`, and each kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from ...core.patch import Patch
from ...core.result import Result
from ...errors import listed
from ...files.classes import Classes
from ...files.models.model_file import ModelFile
from ...report import Section, Summary
from ...report.summary import Listing, ReportEntry
from ...suite.report import CaseResult
from ..console import Stopwatch
from ..settings import Settings


class ExportFailed(Exception):
    """A written file does not do what the repaired model does."""


def require_passing(file: ModelFile, failing: Sequence[str]) -> None:
    """Raise `ExportFailed` if some cases fail in a written file."""
    if failing:
        how = "in onnxruntime" if file.has_runtime else "when read back"
        raise ExportFailed(f"{how}, {file.name} gets {listed(failing)} wrong. Raise repair.margin to absorb rounding.")


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What one step of a run adds to its report. Those of several steps are joined with `+`."""

    sets: Sequence[Listing] = ()
    proved: Sequence[str] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sections: Sequence[Section] = ()
    explanations: Sequence[str] = ()
    """Sentences for the verdict of `mode=verify`: a property's counterexample, or why it is undecided."""
    metrics: dict[str, float] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    """Further texts for the output folder, by file name."""

    def __add__(self, other: "Findings") -> "Findings":
        pairs = ((name, ours, getattr(other, name)) for name, ours in vars(self).items())
        joined: dict[str, Any] = {name: a | b if isinstance(a, dict) else [*a, *b] for name, a, b in pairs}
        return Findings(**joined)


@dataclass(frozen=True, eq=False)
class CaseListing:
    """For the report: boxes, prompts or other cases that are not labelled examples, under two models."""

    before: Sequence[CaseResult] | None
    after: Sequence[CaseResult] | None
    role: str = "repair"
    texts: Sequence[str] = ()
    """The inputs, if they are texts that the ids do not show."""

    def cases(self, classes: Classes | None) -> Iterator[ReportEntry]:
        for index, case in enumerate(self.before or self.after or ()):
            results = [side[index] if side else None for side in (self.before, self.after)]
            before, after = (own.actual or "holds" * bool(own.passed) if own else "" for own in results)
            was_right, is_right = (own.passed if own else None for own in results)
            more: dict[str, Any] = {
                "tags": case.tags,
                "note": case.note,
                "text": self.texts[index] if self.texts else "",
            }
            yield ReportEntry(case.id, case.expected, None, before, after, was_right, is_right, lambda: None, **more)


def worst(runs: Sequence[Sequence[CaseResult]]) -> list[CaseResult]:
    """From several runs of the same cases: each case's first failure, or else its first result."""
    return [next((result for result in own if not result.passed), own[0]) for own in zip(*runs, strict=True)]


class TaskAdapter(ABC):
    """A model file with the data of one run. The constructor reads the data and refuses what does not fit."""

    classes: Classes | None = None
    names: Sequence[str]
    """The name of each case that must pass, in the order in which `Result.conflicts` counts them."""

    def __init__(self, settings: Settings, file: ModelFile, baseline: ModelFile | None, stopwatch: Stopwatch) -> None:
        self.settings, self.file, self.baseline_file, self.stopwatch = settings, file, baseline, stopwatch
        path = settings.patch
        self.patch = None if path is None else Patch.load(path / "patch.safetensors" if path.is_dir() else path)

    @property
    @abstractmethod
    def module(self) -> nn.Module:
        """The network in `file`, with no patch applied."""

    @abstractmethod
    def understood(self) -> dict[str, str]:
        """How the files were read, by topic, for the user to check. It also refuses a layer that does not exist."""

    @abstractmethod
    def inspect(self) -> Findings:
        """The notes and warnings on the data, which are known before any repair."""

    @abstractmethod
    def verify(self) -> Findings:
        """The model on every set, beside the baseline if there is one. `proved` is true if every case passes."""

    def summary(self, findings: Findings, understood: Mapping[str, str]) -> Summary:
        """The report of these findings, with its verdict left open."""
        return Summary(
            title="",
            succeeded=False,
            message="",
            model=self.file.name,
            classes=self.classes,
            understood=understood,
            seconds=self.stopwatch.seconds,
            **{name: getattr(findings, name) for name in ("sets", "proved", "notes", "warnings", "sections")},
        )


class RepairAdapter(TaskAdapter):
    """An adapter that can also repair its model."""

    @abstractmethod
    def solve(self) -> tuple[Result, Findings]:
        """Search for a repair of `module`."""

    @abstractmethod
    def unrepaired(self) -> Findings:
        """The original model on every set, for the report of a run that found no repair."""

    @abstractmethod
    def deliver(self, folder: Path, result: Result) -> Findings:
        """Write the repaired model, read it back and measure it. If a case fails in it, raise `ExportFailed`."""

    @abstractmethod
    def save_repair_set(self, folder: Path) -> Findings:
        """Store the cases for `keep=`."""

    @abstractmethod
    def advice(self) -> str:
        """What to try when a repair costs too much on held-out data."""
