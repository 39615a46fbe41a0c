"""The task adapter for classifiers and regressors, on labelled inputs, segments, polygons and VNN-LIB properties."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from torch import nn

from ...core.result import Result, Status
from ...decoupling.layers import ALL, LayerChoice, choose_layer, is_several
from ...errors import RepairError
from ...files.models.model_file import ModelFile
from ...files.tables.columns import shortlist
from ...report import Scored
from ...spec.batches import Batch, take
from ...spec.properties import inputs_of
from ..console import Stopwatch
from ..data.checks import data_warnings
from ..data.splits import Splits, read_splits, synthetic_reference
from ..output.claims import extent, proved_by, qualified, requirement_text
from ..settings import Settings
from .adapter import ExportFailed, Findings, TaskAdapter
from .comparison import check_comparable, compare
from .evaluator import FileEvaluator
from .properties import Properties, PropertyStatus
from .suite_cases import CaseListing, OtherCases

if TYPE_CHECKING:  # The solvers are imported only for a repair.
    from .classifier_repair import ClassifierRepair


class ClassifierAdapter(TaskAdapter):
    """A model whose outputs are scores or values, with the data and the properties of one run."""

    def __init__(self, settings: Settings, file: ModelFile, baseline: ModelFile | None, stopwatch: Stopwatch) -> None:
        super().__init__(settings, file, baseline, stopwatch)
        splits, self.properties = read_splits(settings, file, stopwatch.say), Properties.read(settings, file)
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
        self.names = [name for part in splits.repair for name in part.names] + self.others.ids + self.properties.names
        self.baseline = replace(self.original, file=baseline) if baseline else None
        if self.baseline:
            check_comparable(self.original, self.baseline)
        self._given_status: PropertyStatus | None = None
        self._is_synthetic = False

    @property
    def module(self) -> nn.Module:
        return self.original.network.module

    def understood(self) -> dict[str, str]:
        if self.settings.mode == "repair":
            _ = self.layer  # This converts an ONNX file, which then has more to say about itself.
        splits, outputs = self.splits, self.original.output_count
        facts = {"Model": self.file.name, **self.file.understood()}
        if splits.scored:
            facts["Output"] = ": ".join(filter(None, [facts.get("Output"), _decision_rule(self.original, splits)]))
        if splits.scored and splits.meaning != "regression":
            count = outputs if splits.meaning == "multilabel" else max(2, outputs)
            named = shortlist([f"{index} = {splits.classes.name(index)}" for index in range(count)])
            facts["Classes"] = named if splits.classes.indices else f"the numbers 0 to {count - 1}"
        return facts | dict(splits.files) | self.properties.understood()

    @cached_property
    def layer(self) -> LayerChoice:
        """The layers to repair, under the module's names for them."""
        options, module = self.settings.repair, self.module
        layer = options.layer
        if layer not in (None, "auto"):
            called = self.file.layer_called
            layer = list(map(called, layer)) if isinstance(layer, list) else called(layer)
            choose_layer(module, layer, [name for name, _ in module.named_parameters()])
        if is_several(module, layer) and options.plain == "false":
            raise RepairError("Several layers are always repaired as ordinary weights. Use repair.plain=true.")
        if layer is None and self.properties.has_many_inputs:  # The last layer alone would cost much accuracy.
            return ALL
        return layer

    def inspect(self) -> Findings:
        splits, warnings = self.splits, []
        if self.settings.mode == "repair":
            warnings += self._provide_reference()
            self._prepare()
        return Findings(notes=splits.notes, warnings=warnings + data_warnings(self.baseline or self.original, splits))

    def verify(self) -> Findings:
        splits = self.splits
        checked = self.original if self.patch is None else replace(self.original, patch=self.patch)
        before = self.baseline or (self.original if self.patch else None)
        notes = checked.require(splits.repair)
        strictly = " strictly" * (splits.meaning == "classes")
        claim = f"{requirement_text(splits.repair)}{strictly} on the whole repair set, {extent(splits.repair)}."
        findings = Findings(proved=[qualified(claim, notes)] if splits.repair else [], notes=notes)
        findings += self._measured(before, checked)
        if not self.properties:
            return findings
        status = self._given_status = self.properties.check(checked, self.settings.repair.time_limit)
        return findings + self.properties.verified(self.properties.check(before) if before else None, status)

    def solve(self) -> tuple[Result, Findings]:
        splits = self.splits
        if (pair := splits.contradiction()) is None:
            result = self._search()
        else:
            message = "No model can satisfy the repair set, because it gives the same input two different labels."
            result = Result(status=Status.INFEASIBLE, message=message, conflicts=pair)
        return result, Findings(
            proved=proved_by(result, splits.repair, self._margin(result)),
            notes=self._notes(result),
            metrics={"repair/reference_size": 0 if self._is_synthetic else len(splits.reference or ())},
        )

    def unrepaired(self) -> Findings:
        boxes = [CaseListing(self._screened.results, None)] if self.properties else []
        return self._measured(self.original, None) + Findings(sets=boxes)

    def deliver(self, folder: Path, result: Result) -> Findings:
        from ..output.export import write_model

        original, patch = self.original, result.patch
        assert patch is not None
        with self.stopwatch.stage("exporting"):
            # Synthetic inputs may lie outside the range that an export clips its inputs to.
            given = replace(self.splits, reference=None) if self._is_synthetic else self.splits
            export = write_model(folder, original, patch, given, self._margin(result))
            status = self.properties.prove_written(export.written) if self.properties else None
        with self.stopwatch.stage("measuring"):
            self._solver.reuse_features(export.written, patch)
            findings = self._measured_repair(export.written, export.exact) + export.findings
            if status is not None:
                is_regression = "regression" in (self.splits.meaning, self.file.task)
                findings += self.properties.repaired(self._screened, status, patch, is_regression=is_regression)
        return findings

    def save_repair_set(self, folder: Path) -> Findings:
        self.properties.save(folder)
        return Findings(notes=list(filter(None, [self.splits.save_repair_set(folder)])))

    @property
    def saves_whole_suite(self) -> bool:
        return not self.others

    def write_counterexamples(self, folder: Path) -> None:
        if self._given_status is not None:
            self.properties.write_counterexamples(folder, self._given_status)

    def advice(self) -> str:
        options = self.settings.repair
        remedies = {
            "repair.distill=true": not (options.distill or self.file.is_quantized) and bool(self.splits.reference),
            "repair.layer=all": options.layer != ALL and not (options.distill or self.file.is_quantized),
            "repair.norm=l2": options.norm != "l2",
            "repair.reference=true": not options.reference,
            "more ordinary data": options.reference,
            "a larger data.tolerance" if self.splits.meaning == "regression" else "a smaller repair.margin": True,
        }
        untried = ", ".join(remedy for remedy, is_untried in remedies.items() if is_untried)
        return f"Try {untried}, or fewer cases: a case with a wrong label costs most."

    @property
    def _has_regions(self) -> bool:
        return bool(self.properties) or self.others.has_regions or any(p.kind != "points" for p in self.splits.repair)

    def _inputs(self) -> Iterator[Batch]:
        """The inputs of each group of cases, and then those of the reference set."""
        yield from (part.inputs for part in self.splits.repair)
        yield from map(inputs_of, self.others.properties(0.0))
        yield from (part.corners.to(self.file.dtype) for part in self.properties.parts)
        yield from (part.inputs for part in (self.splits.reference, self.splits.drawdown) if part)

    def _provide_reference(self) -> list[str]:
        """With no ordinary data, synthesise a reference set if the cases allow it. Returns the warning."""
        splits, options = self.splits, self.settings.repair
        if splits.reference or splits.drawdown or not (splits.repair or self.others):
            return []
        # Whoever names another norm wants the change that is smallest in that norm, with no weighting.
        wanted = not self._has_regions and options.reference and options.norm == "l2"
        if wanted and (reference := synthetic_reference(self.file, list(self._inputs()))):
            self.splits, self._is_synthetic = replace(splits, reference=reference), True
        used = "Random inputs with the cases' statistics guide the repair, but protect less than real ones. "
        return [
            "There is no ordinary data, so nothing measures the harm to other predictions, and a repair can change "
            f"those of a whole class. {used * self._is_synthetic}Give a few hundred inputs with ordinary=FILE."
        ]

    def _prepare(self) -> None:
        _ = self._solver.cache  # This runs each set once, and the checks on the data then reuse the outputs.

    def _search(self) -> Result:
        return self._solver.solve()

    @cached_property
    def _solver(self) -> "ClassifierRepair":
        from .classifier_repair import ClassifierRepair

        options = self.settings.repair
        boxes = self.properties.negated() if self.settings.smallest_wins else self.properties.parts
        others = [*self.others.properties(0.0 if options.scales_margin and options.distill else options.margin), *boxes]
        return ClassifierRepair(self.original, self.splits, others, self.names, self.layer, self.baseline)

    def _margin(self, result: Result) -> float:
        """The margin that the repair was made to, which distillation may have chosen."""
        options = self.settings.repair
        is_chosen = options.distill and options.scales_margin and self.splits.meaning != "regression"
        return result.patch.proof.get("margin", 0.0) if is_chosen and result.patch else options.margin

    def _measured(
        self, before: FileEvaluator | None, after: FileEvaluator | None, exact: FileEvaluator | None = None
    ) -> Findings:
        """Two models on every set. `exact` stands in for `after` on segments and polygons."""
        sets = []
        for role, part in self.splits.scored:
            old = self.baseline if self.baseline and role == "drawdown" and after else before
            new = exact if exact and part.kind != "points" else after
            sets.append(Scored(role, part, old.results(part) if old else None, new.results(part) if new else None))
        findings = Findings(sets=sets) + self.others.compared(before, after)
        return findings + compare(self.splits, before, after, self.baseline) if before and after else findings

    def _measured_repair(self, written: FileEvaluator, exact: FileEvaluator) -> Findings:
        from ...pipeline.metrics import harm, tally

        if failing := self.others.failing(written):
            raise ExportFailed(f"{written.file.name} fails {failing} when it is read back.")
        findings = self._measured(self.original, written, exact)
        if held_out := self.splits.drawdown:
            after = (written if held_out.kind == "points" else exact).results(held_out)
            if loss := harm(tally(self.original.results(held_out).right, after.right), self.advice()):
                findings += Findings(warnings=[loss])
        return findings

    @cached_property
    def _screened(self) -> PropertyStatus:
        """The original model on the properties."""
        self._given_status = self.properties.check(self.original)
        return self._given_status

    def _notes(self, result: Result) -> Sequence[str]:
        notes, splits = [], self.splits
        if not splits.drawdown and not self._is_synthetic:
            notes.append("There is no held-out ordinary data, so drawdown is unknown. Give some with ordinary=FILE.")
        if splits.reference and not self._is_synthetic:
            notes.append(f"{len(splits.reference):,} reference inputs guided the repair. The table leaves them out.")
        if result.patch is None:
            return notes
        network, options = self.original.network, self.settings.repair
        if splits.reference and splits.meaning == "classes" and not (options.distill or self._is_synthetic):
            median = self.original.median_logit_margin(splits.reference)
            if 0 < median < options.margin:
                notes.append(
                    f"The model's median logit margin is only {median:.2g}, less than the repair's {options.margin:g}. "
                    "A smaller repair.margin would change the model less."
                )
        if not result.patch.is_plain:
            notes.append("The repair is decoupled. It adds operators, so it is written as an ONNX graph.")
        if network.ends_in_relu and splits.meaning == "classes":
            notes.append("The model ends in a ReLU. The scores before it were repaired, and each label also beats 0.")
        return notes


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
    is_binary &= all(part.labels is not None and part.labels.ndim == 1 for _, part in splits.scored)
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
