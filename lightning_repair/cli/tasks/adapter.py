"""The interface between the command's flows, `repair` and `verify`, and each kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Self

from torch import nn

from ...core.patch import Patch
from ...core.result import Result
from ...errors import RepairError
from ...files.classes import Classes
from ...files.models.model_file import ModelFile
from ...report import Section, Summary
from ...report.summary import Listing
from ..console import Stopwatch
from ..data.splits import SAVED_FOLDER
from ..settings import Settings

_PARTIAL_MARK = ".needs-suite"


class ExportFailed(Exception):
    """A written file does not do what the repaired model does."""


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What one step of a run adds to its report. Those of several steps are joined with `+`."""

    sets: Sequence[Listing] = ()
    proved: Sequence[str] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sections: Sequence[Section] = ()
    metrics: Mapping[str, float] = field(default_factory=dict)
    explanations: Sequence[str] = ()
    """Sentences for the verdict of `mode=verify`: a property's counterexample, or why it is undecided."""

    def __add__(self, other: "Findings") -> "Findings":
        names = [each.name for each in fields(self) if each.name != "metrics"]
        joined = {name: [*getattr(self, name), *getattr(other, name)] for name in names}
        return Findings(**joined, metrics={**self.metrics, **other.metrics})


class TaskAdapter(ABC):
    """A model file with the data of one run. The constructor reads the data and refuses what does not fit."""

    classes: Classes | None = None
    names: Sequence[str]
    """The name of each case that must pass, in the order in which `Result.conflicts` counts them."""

    def __init__(self, settings: Settings, file: ModelFile, baseline: ModelFile | None, stopwatch: Stopwatch) -> None:
        self.settings, self.file, self.baseline_file, self.stopwatch = settings, file, baseline, stopwatch
        for given in () if settings.suite else filter(None, (*settings.keep, *settings.failures, settings.patch)):
            folders = (given / SAVED_FOLDER, given) if given.is_dir() else [given.parent / SAVED_FOLDER]
            is_read = given.is_dir() or given == settings.patch
            if is_read and any((folder / _PARTIAL_MARK).exists() for folder in folders):
                raise RepairError(f"'{given}' does not hold every case of its run's suite. Add suite=FOLDER again.")
        path = settings.patch
        self.patch = None if path is None else Patch.load(path / "patch.safetensors" if path.is_dir() else path)

    @property
    @abstractmethod
    def module(self) -> nn.Module:
        """The network in `file`, with no patch applied."""

    @abstractmethod
    def understood(self) -> dict[str, str]:
        """How the files were read, by subject, for the user to check. It also refuses a layer that does not exist."""

    @abstractmethod
    def inspect(self) -> Findings:
        """The notes and warnings on the data, which are known before any repair."""

    @abstractmethod
    def verify(self) -> Findings:
        """The model on every set, beside the baseline if there is one. `proved` is true if every case passes."""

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

    def write_counterexamples(self, folder: Path) -> None:
        """Write the inputs on which the given model breaks a property, where the task has properties."""
        return None

    @property
    def saves_whole_suite(self) -> bool:
        """Whether `save_repair_set` stores every case of `suite=`."""
        return False

    def mark_unsaved_cases(self, folder: Path) -> None:
        """Make a later `keep=` ask for the suite, if the stored repair set lacks some of its cases."""
        if self.settings.suite and not self.saves_whole_suite:
            (folder / SAVED_FOLDER).mkdir(exist_ok=True)
            (folder / SAVED_FOLDER / _PARTIAL_MARK).touch()

    def in_float32(self) -> Self:
        """The same task for a half-precision file, but with the repaired weights to be written in float32."""
        return type(self)(self.settings, self.file.widened(), self.baseline_file, self.stopwatch)

    def check_patch(self) -> None:
        if self.patch is not None and not self.patch.fits(self.module):
            raise RepairError(
                f"'{self.settings.patch}' is a patch for other weights than those of {self.file.name}. "
                "Give the model that it was made for; or, for an already repaired model, use keep=FOLDER."
            )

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
            **{name: value for name, value in vars(findings).items() if name not in ("metrics", "explanations")},
        )
