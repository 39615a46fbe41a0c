"""The task adapter that repairs a classifier or a regressor: by distillation, or by the exact method."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...core.job import Job, Options
from ...core.patch import Patch, fingerprint
from ...core.repair import repair
from ...core.result import Result, Status
from ...deadline import Deadline
from ...decoupling.layers import ALL, LayerChoice, choose_layer, is_several
from ...errors import RepairError
from ...files.data.examples import Examples
from ...files.data.repair_set import write_stored
from ...models.copying import exact_eval_mode
from ...pipeline.feature_cache import Disagreement, FeatureCache, Head, agree
from ...pipeline.metrics import harm, tally
from ...spec.batches import Batch, map_tensors, tensors
from ...spec.properties import Property
from ...suite.repair import repair_suite
from ..data.case_files import new_repair_set
from ..data.splits import Splits, synthetic_reference
from ..results import proved_by
from .adapter import Findings, RepairAdapter, require_passing
from .classifier import ClassifierAdapter
from .evaluator import FileEvaluator
from .export import write_model

_MOST_CACHED_BYTES, _MOST_SAVED_BYTES = 2**30, 2**28
_SPOT_CHECKED = 16  # inputs of a set that the written file runs, to confirm the outputs from cached features


class _RunOnly(nn.Module):
    """A function from a batch to logits, as a module with no parameters."""

    def __init__(self, run: Callable[[Batch], Tensor]) -> None:
        super().__init__()
        self.run = run

    def forward(self, *inputs: Tensor, **named: Tensor) -> Tensor:
        batch = named or inputs[0]
        return self.run(map_tensors(Tensor.cpu, batch)).to(tensors(batch)[0].device)


@dataclass(frozen=True)
class _NamedCases:
    """A specification whose items the library's messages call by name."""

    ids: Sequence[str]
    items: Sequence[Property]

    def properties(self, margin: float = 0.0) -> Sequence[Property]:
        return self.items


class ClassifierRepair(ClassifierAdapter, RepairAdapter):
    """Repairs the model through its PyTorch module, and writes it back in its own format."""

    _is_synthetic = False
    """Whether the reference set is random inputs, for lack of ordinary data."""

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

    def understood(self) -> dict[str, str]:
        _ = self.layer  # This converts an ONNX file, which then has more to say about itself.
        return super().understood()

    def inspect(self) -> Findings:
        warnings = self._provide_reference()
        _ = self._cache  # This runs each set once, and the checks on the data then reuse the outputs.
        return Findings(warnings=warnings) + super().inspect()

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
        findings = self._measured(self.original, None)
        return findings + self.properties.unrepaired(self.original) if self.properties else findings

    def deliver(self, folder: Path, result: Result) -> Findings:
        original, patch = self.original, result.patch
        assert patch is not None
        with self.stopwatch.stage("exporting"):
            # Synthetic inputs may lie outside the range that an export clips its inputs to.
            given = replace(self.splits, reference=None) if self._is_synthetic else self.splits
            written, findings = write_model(folder, original, patch, given, self._margin(result))
            if self.properties:
                is_regression = "regression" in (self.splits.meaning, self.file.task)
                findings += self.properties.repaired(original, written, patch, is_regression=is_regression)
        with self.stopwatch.stage("measuring"):
            self._reuse_features(written, patch)
            # A decoupled graph cannot be converted back, so the patch decides its segments and polygons.
            exact = written if patch.is_plain else replace(original, patch=patch)
            return self._measured_repair(written, exact) + findings

    def save_repair_set(self, folder: Path) -> Findings:
        if sum(examples.corners.nbytes for examples in self.splits.repair) > _MOST_SAVED_BYTES:
            way_out = "To keep these fixes in a later run, give keep= the same files."
            return Findings(notes=[f"The repair set is too large to store. {way_out}"])
        saved = new_repair_set(folder, needs_suite=bool(self.others))
        for number, examples in enumerate(self.splits.repair):
            write_stored(saved / f"part-{number}.npz", examples)
        self.properties.save(saved)
        return Findings()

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
        return bool(self.properties or self.others.regions) or any(each.kind != "points" for each in self.splits.repair)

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

    def _search(self) -> Result:
        splits, network, cache = self.splits, self.original.network, self._cache
        if cache is None:
            model = self.settings.on_device(network.scores(splits.repair))
            return self._distilled(model) if self.settings.repair.distill else self._exact(model, splits)

        def as_features(examples: Examples) -> Examples:
            return replace(examples, corners=cache.features[examples][:, None], named={})

        reference = as_features(splits.reference) if splits.reference else None
        features = replace(splits, repair=list(map(as_features, splits.repair)), reference=reference)
        result = self._exact(cache.head, features)
        patch = result.patch and replace(result.patch, fingerprint=fingerprint(network.module))
        return replace(result, model=None, patch=patch)

    @cached_property
    def _cache(self) -> FeatureCache | None:
        """The last layer's inputs for every set, or None unless that layer alone gives the outputs from them.

        With them, an exact repair of that layer runs each input through the rest of the model only once.
        """
        original, splits, layer = self.original, self.splits, self.layer
        settings, network = self.settings, original.network
        measured = [] if original.uses_onnxruntime else [examples for _, examples in splits.scored]
        sets = list(dict.fromkeys(filter(None, [*splits.repair, splits.reference, *measured])))
        needs_whole_model = self.others or self.properties or settings.repair.distill or original.file.deploy
        changes_outputs = settings.smallest_wins or network.ends_in_relu
        is_one_layer = isinstance(layer, str | None) and layer not in ("auto", "all")
        if needs_whole_model or changes_outputs or not is_one_layer:
            return None
        if settings.trainer.precision != "32-true" or any(examples.kind != "points" for examples in sets):
            return None
        model, few = original.model, splits.repair[0].take(range(min(2, len(splits.repair[0]))))
        with exact_eval_mode():
            job = Job(model, network.specification([few], 0.0), layer, Options(), Deadline())
            sample_bytes = _MOST_CACHED_BYTES // sum(map(len, sets))
            if not job.is_affine or (head := Head.of(model, job.layer.name, few.inputs, sample_bytes)) is None:
                return None
            cache = FeatureCache(model, head)
            try:
                for examples in sets:
                    batches = original.batches(examples.inputs, examples.source.name)
                    cache.features[examples], outputs = cache.run(batches)
                    if not original.uses_onnxruntime:
                        original.cached_outputs[examples] = outputs
            except Disagreement:
                return None
        return cache

    def _reuse_features(self, written: FileEvaluator, patch: Patch) -> None:
        """Give `written` its outputs on the held-out sets from the cache, where running a sample confirms them."""
        if (cache := self._cache) is None or written.uses_onnxruntime:
            return
        for examples in (each for role, each in self.splits.scored if role != "repair" and len(each) > _SPOT_CHECKED):
            with exact_eval_mode():
                outputs = cache.outputs(examples, patch)
            sample = torch.linspace(0, len(examples) - 1, _SPOT_CHECKED).long().tolist()
            if agree(outputs[sample], written.outputs(examples.take(sample).inputs)):
                written.cached_outputs[examples] = outputs

    def _specification(self, splits: Splits, margin: float) -> list[Property]:
        """Everything that must hold, in the order of `names`."""
        examples = self.original.network.specification(splits.repair, margin)
        return [*examples, *self.others.properties(margin), *self.properties.specification()]

    @property
    def _deploy(self) -> list[Any] | None:
        """The file's rounding, in which the cases must hold too. Regions are proved on the weights as read back."""
        return None if self._has_regions else list(self.file.deploy) or None

    def _previous(self, baseline: FileEvaluator) -> nn.Module:
        """The baseline as a module. It is only run, so a file that does not convert to PyTorch will do."""
        with suppress(RepairError):
            if not baseline.file.is_quantized:
                return self.settings.on_device(baseline.network.scores(self.splits.repair))
        zeros = int(self.original.network.competes_with_zero(self.splits.repair))
        return _RunOnly(lambda batch: nn.functional.pad(baseline.logits(batch), (0, zeros)))

    def _distilled(self, model: nn.Module) -> Result:
        splits, network, options = self.splits, self.original.network, self.settings.repair
        is_scaled = options.scales_margin and splits.meaning != "regression"
        data: Any = splits.reference
        if data is not None:
            data = data.inputs if data.labels is None or data.kind != "points" else network.specification([data], 0)[0]
        return repair_suite(
            model,
            self._specification(splits, 0.0 if is_scaled else options.margin),
            data,
            ids=self.names,
            previous=self._previous(self.baseline) if self.baseline else None,
            deploy=self._deploy,
            time_limit=options.time_limit,
            layer=self.layer,
            margin=None if options.scales_margin else options.margin,
            progress=self.stopwatch.say,
        )

    def _exact(self, model: nn.Module, splits: Splits) -> Result:
        """Look for ordinary weights. If none are found and the settings allow it, make a decoupled repair."""
        options = self.settings.repair
        layer = model.layer_name if isinstance(model, Head) else self.layer
        plain = "true" if self.others or self.properties else options.plain
        attempt = partial(
            repair,
            model,
            _NamedCases(self.names, self._specification(splits, options.margin)),
            layer,
            norm=options.norm,
            solver=options.solver,
            reference=splits.reference.inputs if splits.reference else None,
            max_change=options.max_change,
            progress=self.stopwatch.say,
        )
        deploy = None if plain == "false" else self._deploy
        result = attempt(plain=plain != "false", deploy=deploy, time_limit=options.time_limit)
        is_final = result.status is not Status.UNKNOWN or result.timed_out or is_several(model, layer)
        if plain != "auto" or is_final or deploy:
            return result
        left = None if options.time_limit is None else max(0.0, options.time_limit - result.timings["total"])
        decoupled = attempt(plain=False, time_limit=left)
        if decoupled.patch is None:  # Even a proof that no decoupled change exists says nothing about ordinary weights.
            return result
        return replace(decoupled, message=f"{decoupled.message} Ordinary weights were tried first, and not found.")

    def _margin(self, result: Result) -> float:
        """The margin that the repair was made to, which distillation may have chosen."""
        options = self.settings.repair
        is_chosen = options.distill and options.scales_margin and self.splits.meaning != "regression"
        return result.patch.proof.get("margin", 0.0) if is_chosen and result.patch else options.margin

    def _measured_repair(self, written: FileEvaluator, exact: FileEvaluator) -> Findings:
        """The original and the written file on every set, with a warning if held-out accuracy has fallen."""
        require_passing(written.file, self.others.check(written).failing if self.others else ())
        findings = self._measured(self.original, written, exact)
        if held_out := self.splits.drawdown:
            after = (written if held_out.kind == "points" else exact).results(held_out)
            if loss := harm(tally(self.original.results(held_out).right, after.right), self.advice()):
                findings += Findings(warnings=[loss])
        return findings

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
