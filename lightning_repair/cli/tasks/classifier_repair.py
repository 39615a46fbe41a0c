"""The call to the library that repairs a classifier or a regressor."""

from dataclasses import replace
from functools import partial

from torch import nn

from ...core.patch import Patch
from ...core.repair import repair
from ...core.result import Result, Status
from ...decoupling.layers import LayerChoice, is_several
from ...models.copying import private_copy
from ..data.splits import Sets
from .evaluator import FileEvaluator
from .feature_cache import FeatureCache
from .properties import Properties


class ClassifierRepair:
    """One repair problem. When it is for a last linear layer, each input goes through the rest of the model once."""

    def __init__(self, original: FileEvaluator, sets: Sets, properties: Properties, layer: LayerChoice) -> None:
        self._original, self._sets, self._properties, self._layer = original, sets, properties, layer
        self._cache = None if properties else FeatureCache.of(original, sets, layer)

    def solve(self) -> Result:
        original, sets, cache = self._original, self._sets, self._cache
        if (pair := sets.contradiction()) is not None:
            message = "No model can satisfy the repair set, because it gives the same input two different labels."
            return Result(status=Status.INFEASIBLE, message=message, conflicts=pair)
        if cache is None:
            model, device = original.network.scores(sets.repair), original.settings.device
            return self._exactly(model if device.type == "cpu" else private_copy(model).to(device), sets, self._layer)
        reference = cache.standing_for(sets.reference) if sets.reference else None
        features = replace(sets, repair=list(map(cache.standing_for, sets.repair)), reference=reference)
        result = self._exactly(cache.head, features, cache.head.layer_name)
        return replace(result, model=None, patch=result.patch and cache.for_whole_model(result.patch))

    def reuse_features(self, written: FileEvaluator, patch: Patch) -> None:
        if self._cache is not None and not written.uses_onnxruntime:
            self._cache.inform(written, patch, [part for role, part in self._sets.scored if role != "repair"])

    def _exactly(self, model: nn.Module, sets: Sets, layer: LayerChoice) -> Result:
        """Ordinary weights; if they are not found, and the settings allow it, a decoupled repair."""
        options, network = self._original.settings.repair, self._original.network
        boxes = self._properties.negated() if network.smallest_wins else self._properties.parts
        attempt = partial(
            repair,
            model,
            [*network.specification(sets.repair, options.margin), *boxes],
            layer,
            norm=options.norm,
            solver=options.solver,
            reference=sets.reference.inputs if sets.reference else None,
            max_change=options.max_change,
            progress=self._original.progress,
        )
        plain = "true" if boxes else options.plain
        result = attempt(plain=plain != "false", time_limit=options.time_limit)
        if plain != "auto" or result.status is not Status.UNKNOWN or result.timed_out or is_several(model, layer):
            return result
        left = None if options.time_limit is None else max(0.0, options.time_limit - result.timings["total"])
        decoupled = attempt(plain=False, time_limit=left)
        if decoupled.patch is None:  # even a proof about decoupled changes says nothing about ordinary ones
            return result
        return replace(decoupled, message=f"{decoupled.message} Ordinary weights were tried first, and not found.")
