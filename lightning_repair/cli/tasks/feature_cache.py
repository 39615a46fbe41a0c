"""When a last linear layer is repaired, each input goes through the rest of the model once."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ...core.job import Job, Options
from ...core.patch import Patch, fingerprint, with_change
from ...deadline import Deadline
from ...decoupling.layers import LayerChoice
from ...files.data.examples import Examples
from ...models.copying import exact_eval_mode, private_copy
from ...pipeline.feature_cache import Disagreement, Head, agree, features_and_outputs
from ..data.splits import Sets
from .evaluator import FileEvaluator

_MOST_BYTES = 2**30  # of all the features
_SAMPLE = 16


@dataclass(frozen=True, eq=False)
class FeatureCache:
    head: Head
    original: FileEvaluator
    _features: dict[Examples, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, original: FileEvaluator, sets: Sets, layer: LayerChoice) -> Self | None:
        """Run the sets, and tell the judge their outputs. None unless the head alone gives every one of those."""
        network, parts = original.network, [*sets.repair, *filter(None, [sets.reference])]
        if not original.uses_onnxruntime:
            parts = list(dict.fromkeys([*parts, *(part for _, part in sets.scored)]))
        is_simple = not (network.smallest_wins or network.ends_in_relu) and all(p.kind == "points" for p in parts)
        is_one_layer = isinstance(layer, str | None) and layer not in ("auto", "all")
        if not (is_simple and is_one_layer and original.settings.trainer.precision == "32-true"):
            return None
        model, few = original.model, sets.repair[0].take(range(min(2, len(sets.repair[0]))))
        with exact_eval_mode():
            job = Job(model, network.specification([few], 0.0), layer, Options(), Deadline())
            room = _MOST_BYTES // sum(map(len, parts))
            if not job.is_affine or (head := Head.of(model, job.layer.name, few.inputs, room)) is None:
                return None
            kept = cls(head, original)
            try:
                for part in parts:
                    kept._run(part)
            except Disagreement:
                return None
        return kept

    def standing_for(self, examples: Examples) -> Examples:
        """The same examples, as inputs to the head."""
        return replace(examples, corners=self._features[examples][:, None], named={})

    def for_whole_model(self, patch: Patch) -> Patch:
        return replace(patch, fingerprint=fingerprint(self.original.network.module))

    def inform(self, written: FileEvaluator, patch: Patch, unseen: Sequence[Examples]) -> None:
        """Give the written file's judge the outputs for these sets, where running a sample through it confirms them."""
        head = with_change(private_copy(self.head), patch.deltas, plain=True)
        for part in unseen:
            if part in self._features and len(part) > _SAMPLE:
                with exact_eval_mode():
                    outputs = head(self._features[part].to(self.original.settings.device)).reshape(len(part), -1).cpu()
                sample = torch.linspace(0, len(part) - 1, _SAMPLE).long().tolist()
                if agree(outputs[sample], written.outputs(part.take(sample).inputs)):
                    written.known[part] = outputs

    def _run(self, examples: Examples) -> None:
        judge, features, outputs = self.original, list[Tensor](), []
        for chunk in judge.chunks(examples.inputs, examples.source.name):
            seen, result = features_and_outputs(judge.model, self.head.layer_name, chunk)
            if not agree(self.head(seen), result) or (features and seen.shape[1:] != features[0].shape[1:]):
                raise Disagreement
            features.append(seen.cpu())
            outputs.append(result.reshape(len(seen), -1).cpu())
        self._features[examples] = torch.cat(features)
        if not judge.uses_onnxruntime:
            judge.known[examples] = torch.cat(outputs)
