"""The task adapter that checks a classifier or a regressor: on labelled examples, a suite and VNN-LIB properties."""

from collections.abc import Iterator
from dataclasses import replace

from torch import nn

from ...errors import RepairError
from ...files.models.model_file import ModelFile
from ...files.tables.columns import shortlist
from ...report import Scored
from ...spec.batches import Batch, take
from ...spec.properties import inputs_of
from ..console import Stopwatch
from ..data.checks import data_warnings
from ..data.splits import Splits, read_splits
from ..results import extent, qualified, requirement_text
from ..settings import Settings
from .adapter import Findings, TaskAdapter
from .comparison import check_comparable, compare
from .evaluator import FileEvaluator
from .properties import Properties
from .suite_cases import OtherCases


class ClassifierAdapter(TaskAdapter):
    """A model whose outputs are scores or values, with the data and the properties of one run."""

    def __init__(self, settings: Settings, file: ModelFile, baseline: ModelFile | None, stopwatch: Stopwatch) -> None:
        super().__init__(settings, file, baseline, stopwatch)
        splits, self.properties = read_splits(settings, file, stopwatch.say), Properties(settings, file)
        self.splits, self.classes, self.others = splits, splits.classes, OtherCases(splits.other_cases)
        self.original = FileEvaluator(
            file,
            settings,
            take(next(self._inputs()), slice(2)),
            classes=splits.classes,
            progress=stopwatch.say,
            keeps_relu=bool(self.properties or self.others),
        )
        self.splits = _fitted(splits, self.original)
        self.names = [name for each in splits.repair for name in each.names] + self.others.ids + self.properties.names
        self.baseline = replace(self.original, file=baseline) if baseline else None
        if self.baseline:
            check_comparable(self.original, self.baseline)

    @property
    def module(self) -> nn.Module:
        return self.original.network.module

    def understood(self) -> dict[str, str]:
        splits, outputs = self.splits, self.original.output_count
        facts = {"Model": self.file.name, **self.file.understood()}
        if splits.scored:
            facts["Output"] = ": ".join(filter(None, [facts.get("Output"), _decision_rule(self.original, splits)]))
        if splits.scored and splits.meaning != "regression":
            count = outputs if splits.meaning == "multilabel" else max(2, outputs)
            named = shortlist([f"{index} = {splits.classes.name(index)}" for index in range(count)])
            facts["Classes"] = named if splits.classes.indices else f"the numbers 0 to {count - 1}"
        return facts | dict(splits.files) | self.properties.understood()

    def inspect(self) -> Findings:
        return Findings(notes=self.splits.notes, warnings=data_warnings(self.baseline or self.original, self.splits))

    def verify(self) -> Findings:
        splits = self.splits
        checked = self.original if self.patch is None else replace(self.original, patch=self.patch)
        before = self.baseline or (self.original if self.patch else None)
        findings = Findings(notes=checked.require(splits.repair))
        if splits.repair:
            strictly = " strictly" * (splits.meaning == "classes")
            claim = f"{requirement_text(splits.repair)}{strictly} on the whole repair set, {extent(splits.repair)}."
            findings += Findings(proved=[qualified(claim, findings.notes)])
        findings += self._measured(before, checked)
        return findings + self.properties.verified(before, checked) if self.properties else findings

    def _inputs(self) -> Iterator[Batch]:
        """The inputs of each group of cases, and then those of the reference set."""
        yield from (examples.inputs for examples in self.splits.repair)
        yield from map(inputs_of, self.others.properties(0.0))
        yield from (boxes.corners.to(self.file.dtype) for boxes in self.properties.by_file.values())
        yield from (examples.inputs for examples in (self.splits.reference, self.splits.drawdown) if examples)

    def _measured(
        self, before: FileEvaluator | None, after: FileEvaluator | None, exact: FileEvaluator | None = None
    ) -> Findings:
        """Two models on every set. `exact` stands in for `after` on segments and polygons."""
        sets = []
        for role, examples in self.splits.scored:
            old = self.baseline if self.baseline and role == "drawdown" and after else before
            new = exact if exact and examples.kind != "points" else after
            sets.append(Scored(role, examples, *(model.results(examples) if model else None for model in (old, new))))
        findings = Findings(sets=sets) + self.others.compared(before, after)
        return findings + compare(self.splits, before, after, self.baseline) if before and after else findings


def _fitted(splits: Splits, model: FileEvaluator) -> Splits:
    """The splits with labels for this model's outputs. Settings that do not suit those labels are refused."""
    settings, outputs = model.settings, model.output_count
    splits = splits.fitted(outputs, task=settings.data.task, ends_in_sigmoid=model.activation == "sigmoid")
    if settings.smallest_wins and splits.meaning != "classes":
        raise RepairError(f"model.winner has no effect on {splits.meaning} targets. Leave it out.")
    if splits.meaning == "regression" and settings.repair.margin >= 1:
        raise RepairError(
            f"repair.margin is {settings.repair.margin:g}. In regression it is the fraction of data.tolerance that is "
            "left unused, so give a number below 1."
        )
    if splits.meaning == "multilabel" and model.sums_to_one:
        raise RepairError(
            f"{model.file.name} ends in a softmax, which names one class, and '{splits.scored[0][1].source}' has "
            "several labels for an input. Give one class, or in an .npz file a mask of the classes that may win."
        )
    if splits.scored and (splits.meaning == "multilabel" or (splits.meaning == "classes" and outputs == 1)):
        model.check_returns_logits()
    if settings.threshold is not None:
        _check_threshold(splits, model)
    return splits


def _check_threshold(splits: Splits, model: FileEvaluator) -> None:
    settings, outputs = model.settings, model.output_count
    is_binary = splits.meaning == "classes" and outputs <= 2
    is_binary &= all(each.labels is not None and each.labels.ndim == 1 for _, each in splits.scored)
    if not (splits.scored and (is_binary or splits.meaning == "multilabel")):
        raise RepairError("model.threshold is for the labels of a binary or multilabel model. Leave it out.")
    has_two_sigmoids = is_binary and outputs == 2 and model.activation == "sigmoid"
    if settings.smallest_wins or model.activation == "relu" or has_two_sigmoids:
        raise RepairError(f"model.threshold needs a probability or its logit, and {model.file.name} gives neither.")
    if isinstance(settings.threshold, list) and (is_binary or len(settings.threshold) != outputs):
        raise RepairError(f"model.threshold has {len(settings.threshold)} numbers. Give one, or one for each label.")


def _decision_rule(model: FileEvaluator, splits: Splits) -> str:
    outputs, smallest_wins, threshold = model.output_count, model.settings.smallest_wins, model.settings.threshold
    limit = f"a probability of {threshold}" if threshold else "0.5" if model.activation == "sigmoid" else "0"
    if splits.meaning == "regression":
        within = ", ".join(f"{each:g}" for each in splits.scored[0][1].tolerance)
        return f"{outputs:,} value{'s' * (outputs > 1)}, right within {within} of the target"
    if splits.meaning == "multilabel":
        return f"{outputs:,} scores, each a yes above {limit}"
    if outputs == 1:
        return f"one score, which means class 1 {'below' if smallest_wins else 'above'} {limit}"
    if threshold:
        return f"two scores, which mean class 1 above {limit}"
    return f"{outputs:,} scores, of which the {'smallest' if smallest_wins else 'largest'} wins"
