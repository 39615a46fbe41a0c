"""Adapts a deployed network to the library's convention that the predicted class has the largest score."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ...core.patch import Patch
from ...files.data.examples import Examples
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode, private_copy, working_copy
from ...models.runner import Runner
from ...spec.batches import Batch, take
from ...spec.properties import Property
from ...spec.requirements import Requirement
from ..settings import Settings


@dataclass(frozen=True, eq=False)
class Network:
    """A module, with the changes to its outputs that a repair needs.

    If the smallest output wins, the outputs are negated. If the module ends in a ReLU, which passes no gradient at an
    output of zero, the `body` before it is repaired. A label wins after the ReLU exactly when it beats the other scores
    and zero, so zero is added as a competing class.
    """

    module: nn.Module
    body: nn.Module
    outputs: int
    activation: str | None
    """The body's output activation: "sigmoid", "softmax", "log_softmax" or None."""
    settings: Settings

    @classmethod
    def probe(cls, module: nn.Module, example: Batch, settings: Settings, *, keep_relu: bool = False) -> "Network":
        """With `keep_relu` a trailing ReLU stays, for requirements on the outputs' values."""
        with exact_eval_mode():
            runner = Runner(working_copy(module), example)
            stays = settings.smallest_wins or keep_relu
            relu = None if stays else _trailing_relu(runner.model, take(example, slice(2)))
        body = module
        if relu is not None:
            body = private_copy(module)
            body.set_submodule(relu, nn.Identity())
        return cls(module, body, torch.Size(runner.output_shape).numel(), runner.output_activation, settings)

    @property
    def ends_in_relu(self) -> bool:
        return self.body is not self.module

    def competes_with_zero(self, sets: Sequence[Examples]) -> bool:
        return self.ends_in_relu and self.outputs > 1 and all(each.meaning == "classes" for each in sets)

    def scores(self, sets: Sequence[Examples] = ()) -> nn.Module:
        """The module to repair. Its parameters have the original's names, so a patch fits both."""
        if not (self.settings.smallest_wins or self.competes_with_zero(sets)):
            return self.body
        scores = private_copy(self.body)
        scores.register_forward_hook(_negate if self.settings.smallest_wins else _append_zero)
        return scores

    def specification(self, sets: Sequence[Examples], margin: float) -> list[Property]:
        """What `scores(sets)` must meet."""
        options: dict[str, Any] = {"extra_competitors": int(self.competes_with_zero(sets))}
        return [property_of(each, margin, self.settings, before_relu=self.ends_in_relu, **options) for each in sets]

    def deployed(self, patch: Patch) -> nn.Module:
        """The repaired model, with the original's outputs."""
        if patch.is_plain or not self.ends_in_relu:
            return patch.apply(self.module)
        return nn.Sequential(patch.apply(self.body), nn.ReLU())


def property_of(examples: Examples, margin: float, settings: Settings, **options: Any) -> Any:
    """The examples as `Points`, `Segments` or `Polygons`, at the deployed threshold."""
    found = examples.specification(margin, **options)
    requirement = at_threshold(found.requirement, settings)
    return found if requirement is found.requirement else replace(found, requirement=requirement)


def at_threshold(requirement: Any, settings: Settings) -> Requirement:
    """The requirement with `model.threshold`, if that is set and the requirement is a yes or no."""
    applies = settings.threshold is not None and hasattr(requirement, "threshold")
    return replace(requirement, threshold=settings.threshold) if applies else requirement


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
