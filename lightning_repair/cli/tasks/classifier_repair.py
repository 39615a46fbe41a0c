"""The call to the library that repairs a classifier or a regressor: by distillation, or by the exact method."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from ...core.job import Job, Options
from ...core.patch import Patch, fingerprint
from ...core.repair import repair
from ...core.result import Result, Status
from ...deadline import Deadline
from ...decoupling.layers import LayerChoice, is_several
from ...errors import RepairError
from ...files.data.examples import Examples
from ...models.copying import exact_eval_mode, private_copy
from ...pipeline.feature_cache import Disagreement, FeatureCache, Head, agree
from ...spec.batches import Batch, map_tensors, tensors
from ...spec.properties import Property, is_region
from ..data.splits import Splits
from .evaluator import FileEvaluator

_MOST_CACHED_BYTES = 2**30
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


@dataclass(frozen=True, eq=False)
class ClassifierRepair:
    """One repair problem. For an exact repair of a last linear layer, each input runs through the rest only once."""

    original: FileEvaluator
    splits: Splits
    others: Sequence[Property]
    """What must hold besides `splits.repair`."""
    names: Sequence[str]
    layer: LayerChoice
    baseline: FileEvaluator | None

    def solve(self) -> Result:
        splits, network, cache = self.splits, self.original.network, self.cache
        if cache is None:
            model = self._on_device(network.scores(splits.repair))
            return self._distilled(model) if self.original.settings.repair.distill else self._exact(model, splits)

        def as_features(examples: Examples) -> Examples:
            return replace(examples, corners=cache.features[examples][:, None], named={})

        reference = as_features(splits.reference) if splits.reference else None
        result = self._exact(
            cache.head, replace(splits, repair=[*map(as_features, splits.repair)], reference=reference)
        )
        patch = result.patch and replace(result.patch, fingerprint=fingerprint(network.module))
        return replace(result, model=None, patch=patch)

    @cached_property
    def cache(self) -> FeatureCache | None:
        """The last layer's inputs for every set, or None unless that layer alone gives the outputs from them."""
        original, splits, layer = self.original, self.splits, self.layer
        settings, network, parts = original.settings, original.network, [*splits.repair, splits.reference]
        parts += [] if original.uses_onnxruntime else [part for _, part in splits.scored]
        sets = list(dict.fromkeys(filter(None, parts)))
        needs_whole_model = self.others or settings.repair.distill or original.file.deploy
        changes_outputs = settings.smallest_wins or network.ends_in_relu
        is_one_layer = isinstance(layer, str | None) and layer not in ("auto", "all")
        if needs_whole_model or changes_outputs or not is_one_layer or any(part.kind != "points" for part in sets):
            return None
        if settings.trainer.precision != "32-true":
            return None
        model, few = original.model, splits.repair[0].take(range(min(2, len(splits.repair[0]))))
        with exact_eval_mode():
            job = Job(model, network.specification([few], 0.0), layer, Options(), Deadline())
            sample_bytes = _MOST_CACHED_BYTES // sum(map(len, sets))
            if not job.is_affine or (head := Head.of(model, job.layer.name, few.inputs, sample_bytes)) is None:
                return None
            cache = FeatureCache(model, head)
            try:
                for part in sets:
                    cache.features[part], outputs = cache.run(original.batches(part.inputs, part.source.name))
                    if not original.uses_onnxruntime:
                        original.cached_outputs[part] = outputs
            except Disagreement:
                return None
        return cache

    def reuse_features(self, written: FileEvaluator, patch: Patch) -> None:
        """Give `written` its outputs on the held-out sets from the cache, where running a sample confirms them."""
        if (cache := self.cache) is None or written.uses_onnxruntime:
            return
        for part in (part for role, part in self.splits.scored if role != "repair" and len(part) > _SPOT_CHECKED):
            with exact_eval_mode():
                outputs = cache.outputs(part, patch)
            sample = torch.linspace(0, len(part) - 1, _SPOT_CHECKED).long().tolist()
            if agree(outputs[sample], written.outputs(part.take(sample).inputs)):
                written.cached_outputs[part] = outputs

    def _on_device(self, model: nn.Module) -> nn.Module:
        device = self.original.settings.device
        return model if device.type == "cpu" else private_copy(model).to(device)

    @property
    def _deploy(self) -> list[Any] | None:
        """The file's rounding, in which the cases must hold too. Regions are proved on the weights as read back."""
        has_regions = any(part.kind != "points" for part in self.splits.repair) or any(map(is_region, self.others))
        return None if has_regions else list(self.original.file.deploy or ()) or None

    def _previous(self, baseline: FileEvaluator) -> nn.Module:
        """The baseline as a module. It is only run, so a file that does not convert to PyTorch will do."""
        with suppress(RepairError):
            if not baseline.file.is_quantized:
                return self._on_device(baseline.network.scores(self.splits.repair))
        zeros = int(self.original.network.competes_with_zero(self.splits.repair))
        return _RunOnly(lambda batch: nn.functional.pad(baseline.logits(batch), (0, zeros)))

    def _distilled(self, model: nn.Module) -> Result:
        from ...suite.repair import repair_suite

        splits, network, options = self.splits, self.original.network, self.original.settings.repair
        is_scaled = options.scales_margin and splits.meaning != "regression"
        data: Any = splits.reference
        if data is not None:
            data = data.inputs if data.labels is None or data.kind != "points" else network.specification([data], 0)[0]
        return repair_suite(
            model,
            [*network.specification(splits.repair, 0.0 if is_scaled else options.margin), *self.others],
            data,
            ids=self.names,
            previous=self._previous(self.baseline) if self.baseline else None,
            deploy=self._deploy,
            time_limit=options.time_limit,
            layer=self.layer,
            margin=None if options.scales_margin else options.margin,
            progress=self.original.progress,
        )

    def _exact(self, model: nn.Module, splits: Splits) -> Result:
        """Look for ordinary weights. If none are found and the settings allow it, make a decoupled repair."""
        options, network = self.original.settings.repair, self.original.network
        layer = model.layer_name if isinstance(model, Head) else self.layer
        plain = "true" if self.others else options.plain
        attempt = partial(
            repair,
            model,
            _NamedCases(self.names, [*network.specification(splits.repair, options.margin), *self.others]),
            layer,
            norm=options.norm,
            solver=options.solver,
            reference=splits.reference.inputs if splits.reference else None,
            max_change=options.max_change,
            progress=self.original.progress,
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
