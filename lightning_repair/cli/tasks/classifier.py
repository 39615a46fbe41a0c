"""The task adapter for classifiers and regressors, on labelled inputs, segments, polygons and VNN-LIB properties."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from torch import nn

from ...core.patch import Patch
from ...core.result import Result
from ...decoupling.layers import ALL, LayerChoice, choose_layer, is_several
from ...errors import RepairError
from ...files.models.model_file import ModelFile
from ...files.tables.columns import shortlist
from ...report import Scored
from ..console import Stopwatch
from ..data.checks import data_warnings
from ..data.splits import Sets, read_sets
from ..output.claims import demand, extent, proved_by
from ..settings import Settings
from .adapter import Findings, TaskAdapter
from .evaluator import FileEvaluator
from .properties import Properties, PropertyListing, PropertyStatus

if TYPE_CHECKING:  # the solvers are imported only for a repair
    from .classifier_repair import ClassifierRepair

_MARGIN_SAMPLE = 16  # reference inputs on which the model's usual logit margin is measured


class ClassifierAdapter(TaskAdapter):
    """A model whose outputs are scores or values, with the data and the properties of one run."""

    def __init__(self, settings: Settings, file: ModelFile, baseline: ModelFile | None, stopwatch: Stopwatch) -> None:
        super().__init__(settings, file, baseline, stopwatch)
        sets, self.properties = read_sets(settings, file, stopwatch.say), Properties.read(settings, file)
        example = sets.repair[0].head(2) if sets.repair else self.properties.parts[0].corners[:2].to(file.dtype)
        self.original = FileEvaluator(
            file, settings, example, classes=sets.classes, progress=stopwatch.say, keeps_relu=bool(self.properties)
        )
        self.sets, self.classes = _fitted(sets, self.original), sets.classes
        self.names = [name for part in self.sets.repair for name in part.names] + self.properties.names
        self.baseline = baseline and replace(self.original, file=baseline)
        if self.baseline and self.baseline.output_count != self.original.output_count:
            raise RepairError(
                f"{self.baseline.file.name} and {file.name} differ in their number of outputs. Check baseline=."
            )
        self._counterexamples: tuple[FileEvaluator, PropertyStatus] | None = None

    @property
    def module(self) -> nn.Module:
        return self.original.network.module

    def understood(self) -> dict[str, str]:
        if self.settings.mode == "repair":
            _ = self.layer  # converts an ONNX file, which then has more to say about itself
        sets, outputs = self.sets, self.original.output_count
        facts = {"Model": self.file.name, **self.file.understood()}
        if sets.scored:
            facts["Output"] = ": ".join(filter(None, [facts.get("Output"), _decision_rule(self.original, sets)]))
        if sets.scored and sets.meaning != "regression":
            count = outputs if sets.meaning == "multilabel" else max(2, outputs)
            named = shortlist([f"{index} = {sets.classes.name(index)}" for index in range(count)])
            facts["Classes"] = named if sets.classes.indices else f"the numbers 0 to {count - 1}"
        return facts | dict(sets.files) | self.properties.understood()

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
        if layer is None and self.properties.has_many_inputs:  # the last layer alone would cost much accuracy
            return ALL
        return layer

    def inspect(self) -> Findings:
        if self.settings.mode == "repair":
            _ = self._solver  # its feature cache runs each set once, for the checks below as well
        return Findings(notes=self.sets.notes, warnings=data_warnings(self.baseline or self.original, self.sets))

    def verify(self) -> Findings:
        sets = self.sets
        checked = self.original if self.patch is None else replace(self.original, patch=self.patch)
        before = self.baseline or (self.original if self.patch else None)
        strictly = " strictly" * (sets.meaning == "classes")
        claim = f"{demand(sets.repair)}{strictly} on the whole repair set, {extent(sets.repair)}."
        scored = [
            Scored(role, part, before and before.results(part), checked.results(part)) for role, part in sets.scored
        ]
        findings = Findings(sets=scored, proved=[claim] if sets.repair else [])
        if not self.properties:
            return findings
        status = self.properties.decide(checked)
        self._counterexamples = checked, status
        return findings + self.properties.verified(before and self.properties.screen(before), status, checked)

    def solve(self) -> tuple[Result, Findings]:
        result, sets = self._solver.solve(), self.sets
        return result, Findings(
            proved=proved_by(result, sets.repair, self.settings.repair.margin),
            notes=self._notes(result),
            metrics={"repair/reference_size": len(sets.reference or ())},
        )

    def unrepaired(self) -> Findings:
        scored = [Scored(role, part, self.original.results(part), None) for role, part in self.sets.scored]
        boxes = [PropertyListing(self.properties, self._screened, None)] if self.properties else []
        return Findings(sets=[*scored, *boxes])

    def deliver(self, folder: Path, patch: Patch) -> Findings:
        from ...pipeline.metrics import harm, tally
        from ..output.export import write_model

        original, sets = self.original, self.sets
        with self.stopwatch.stage("exporting"):
            export = write_model(folder, original, patch, sets)
            status = self.properties.prove_written(export.written) if self.properties else None
        with self.stopwatch.stage("measuring"):
            self._solver.reuse_features(export.written, patch)
            scored = [Scored(role, part, original.results(part), export.results(part)) for role, part in sets.scored]
            held_out = sets.drawdown and tally(
                original.results(sets.drawdown).right, export.results(sets.drawdown).right
            )
            findings = Findings(
                sets=scored,
                proved=export.claims,
                notes=export.notes,
                warnings=list(filter(None, [harm(held_out or None, self.advice())])),
            )
            if status is not None:
                findings += self.properties.repaired(self._screened, status, original, export.written, patch)
        return findings

    def save_repair_set(self, folder: Path) -> Findings:
        self.properties.save(folder)
        return Findings(notes=list(filter(None, [self.sets.save_repair_set(folder)])))

    def write_counterexamples(self, folder: Path) -> None:
        if self._counterexamples is not None:
            self.properties.write_counterexamples(folder, *self._counterexamples)

    def advice(self) -> str:
        options = self.settings.repair
        remedies = {
            "repair.layer=all": options.layer != ALL,
            "repair.norm=l2": options.norm != "l2",
            "repair.reference=true": not options.reference,
            "more ordinary data": options.reference,
            "a larger data.tolerance" if self.sets.meaning == "regression" else "a smaller repair.margin": True,
        }
        untried = ", ".join(remedy for remedy, is_untried in remedies.items() if is_untried)
        return f"Try {untried}, or fewer failures: a wrong label among them costs most."

    @cached_property
    def _solver(self) -> "ClassifierRepair":
        from .classifier_repair import ClassifierRepair

        return ClassifierRepair(self.original, self.sets, self.properties, self.layer)

    @cached_property
    def _screened(self) -> PropertyStatus:
        """The original model on the properties."""
        self._counterexamples = self.original, self.properties.screen(self.original)
        return self._counterexamples[1]

    def _notes(self, result: Result) -> Sequence[str]:
        notes, sets, network, margin = [], self.sets, self.original.network, self.settings.repair.margin
        if not sets.drawdown:
            notes.append("There is no held-out ordinary data, so drawdown is unknown. Give some with ordinary=FILE.")
        sample = sets.reference.head(_MARGIN_SAMPLE) if sets.reference and sets.meaning == "classes" else None
        if sample is not None and 0 < (usual := network.median_logit_margin(sample)) < margin:
            notes.append(
                f"The model usually wins by only {usual:.2g}, less than the margin of {margin:g}. "
                "A smaller repair.margin would disturb it less."
            )
        if sets.reference:
            notes.append(f"{len(sets.reference):,} reference inputs guided the repair, and are in none of the figures.")
        if result.patch and not result.patch.is_plain:
            notes.append(
                "The repair is decoupled: it adds operators, so it is written as an ONNX graph, not as weights."
            )
        if network.ends_in_relu and sets.meaning == "classes":
            notes.append(
                "The model ends in a ReLU. The scores before it were repaired, so that each label also beats 0."
            )
        return notes


def _fitted(sets: Sets, model: FileEvaluator) -> Sets:
    """The sets with labels for this model's outputs. Settings that do not suit those labels are refused."""
    settings = model.settings
    sets = sets.fitted(model.output_count, task=settings.data.task, ends_in_sigmoid=model.ends_in_sigmoid)
    if settings.smallest_wins and sets.meaning != "classes":
        raise RepairError(f"model.winner has no effect on {sets.meaning} targets. Leave it out.")
    if sets.meaning == "regression" and settings.repair.margin >= 1:
        raise RepairError(
            f"repair.margin is {settings.repair.margin:g}. In regression it is the share of data.tolerance that is "
            "left unused, so give a number below 1."
        )
    if sets.meaning == "multilabel" and model.sums_to_one:
        raise RepairError(
            f"{model.file.name} ends in a softmax, which names one class, and '{sets.scored[0][1].source}' has "
            "several labels for an input. Give one class, or in an .npz file a mask of the classes that may win."
        )
    return sets


def _decision_rule(model: FileEvaluator, sets: Sets) -> str:
    outputs, smallest_wins = model.output_count, model.settings.smallest_wins
    threshold = 0.5 if model.ends_in_sigmoid else 0
    if sets.meaning == "regression":
        within = ", ".join(f"{each:g}" for each in sets.scored[0][1].tolerance)
        return f"{outputs:,} value{'s' * (outputs > 1)}, right within {within} of the target"
    if sets.meaning == "multilabel":
        return f"{outputs:,} scores, each a yes above {threshold:g}"
    if outputs == 1:
        return f"one score, which means class 1 {'below' if smallest_wins else 'above'} {threshold:g}"
    return f"{outputs:,} scores, of which the {'smallest' if smallest_wins else 'largest'} wins"
