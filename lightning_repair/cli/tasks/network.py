"""A deployed network as the library has to see it: with the label as its largest score."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...core.patch import Patch
from ...files.data.examples import Examples
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode, private_copy, working_copy
from ...models.runner import Runner
from ...spec.batches import Batch, take
from ...spec.points import Points
from ...spec.polytopes import Polygons, Segments


@dataclass(frozen=True, eq=False)
class Network:
    """No gradient passes a trailing ReLU at an output that is zero, so the repair is made on the `body` before it.

    A label then wins after the ReLU exactly when it beats the other scores and zero, which is added as a rival.
    """

    module: nn.Module
    body: nn.Module
    outputs: int
    smallest_wins: bool
    ends_in_sigmoid: bool

    @classmethod
    def probe(cls, module: nn.Module, example: Batch, *, smallest_wins: bool, keep_relu: bool = False) -> "Network":
        """With `keep_relu` a trailing ReLU stays, for requirements on the outputs' values."""
        with exact_eval_mode():
            runner = Runner(working_copy(module), example)
            relu = None if smallest_wins or keep_relu else _trailing_relu(runner.model, take(example, slice(2)))
        body = module
        if relu is not None:
            body = private_copy(module)
            body.set_submodule(relu, nn.Identity())
        outputs = torch.Size(runner.output_shape).numel()
        return cls(module, body, outputs, smallest_wins, runner.tail == "sigmoid")

    @property
    def ends_in_relu(self) -> bool:
        return self.body is not self.module

    def _has_zero_rival(self, parts: Sequence[Examples]) -> bool:
        return self.ends_in_relu and self.outputs > 1 and all(part.meaning == "classes" for part in parts)

    def scores(self, parts: Sequence[Examples] = ()) -> nn.Module:
        """What is repaired. It has the module's own parameters under their own names, so a patch fits both."""
        if not (self.smallest_wins or self._has_zero_rival(parts)):
            return self.body
        scores = private_copy(self.body)
        scores.register_forward_hook(_negate if self.smallest_wins else _append_zero)
        return scores

    def specification(self, parts: Sequence[Examples], margin: float) -> list[Points | Segments | Polygons]:
        competitors = int(self._has_zero_rival(parts))
        return [
            part.specification(margin, extra_competitors=competitors, before_relu=self.ends_in_relu) for part in parts
        ]

    def median_logit_margin(self, inputs: Batch) -> float:
        """The median gap between the best score and the next, which says what a margin is worth."""
        with exact_eval_mode():
            scores = Runner(working_copy(self.scores()), inputs).outputs(inputs, scores=True)
        leads = scores.abs() if scores.shape[1] == 1 else -scores.topk(2).values.diff()
        return float(leads.median())

    def deployed(self, patch: Patch) -> nn.Module:
        """The repaired model, with the original's outputs."""
        if patch.is_plain or not self.ends_in_relu:
            return patch.apply(self.module)
        return nn.Sequential(patch.apply(self.body), nn.ReLU())


def _negate(module: nn.Module, inputs: Any, result: Any) -> Tensor:
    return -main_output(result)


def _append_zero(module: nn.Module, inputs: Any, result: Any) -> Tensor:
    return nn.functional.pad(main_output(result).flatten(1), (0, 1))


def _trailing_relu(module: nn.Module, example: Batch) -> str | None:
    """The name of an `nn.ReLU` that runs once, and whose result is the output, perhaps reshaped."""
    calls: list[tuple[nn.Module, Tensor, int]] = []
    relus: dict[nn.Module, str] = {child: name for name, child in module.named_modules() if isinstance(child, nn.ReLU)}
    with ExitStack() as hooks:
        for relu in relus:
            hooks.enter_context(relu.register_forward_hook(lambda own, _, out: calls.append((own, out, out._version))))
        output = call(module, to_model(module, example))
    if not calls or not isinstance(output, Tensor):
        return None
    last, result, version = calls[-1]
    is_output = (output.data_ptr(), output.numel(), output._version) == (result.data_ptr(), result.numel(), version)
    return relus[last] if is_output and sum(own is last for own, _, _ in calls) == 1 else None
