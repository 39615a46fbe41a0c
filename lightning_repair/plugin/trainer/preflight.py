"""Find what would make every repair of a run fail, before the run has cost anything."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...core.job import Job, Options
from ...deadline import Deadline
from ...decoupling.layers import LayerChoice, choose_layer
from ...errors import RepairError
from ...models.copying import exact_eval_mode, plain_name
from ...pipeline.config import explain_not_plain
from ...spec.batches import Batch, map_tensors
from ...spec.points import Points
from ..capture.last_layer import LastLayerProgram
from ..capture.target import RepairTarget
from ..settings import CallbackSettings
from .compat import is_a
from .distributed import check_strategy
from .logging import warn


def check_trainer(trainer: Any, name: str, callbacks: Sequence[CallbackSettings]) -> None:
    check_strategy(trainer.strategy, name)
    if is_a(trainer.strategy.launcher, "_MultiProcessingLauncher"):
        warn(
            trainer,
            f"This strategy runs {name} in child processes, so the callback in the main process gets no result. "
            "Resume it from a checkpoint, or use strategy='ddp'.",
        )
    if sum(settings.apply for settings in callbacks) > 1:
        raise RepairError(
            "Two callbacks have apply=True, and the second would undo the first one's proof. Set it on one."
        )


def check_layer_names(target: RepairTarget, choice: LayerChoice) -> None:
    names = target.parameter_names
    for layer in choice if isinstance(choice, list | tuple) else [choice]:
        if layer in (None, "auto", "all", ""):
            continue
        if not isinstance(layer, str) or not any(f"{name}.".startswith(f"{plain_name(layer)}.") for name in names):
            choose_layer(target.copy(), layer, names)


def check_first_batch(target: RepairTarget, example: tuple[Batch, Tensor], settings: CallbackSettings) -> None:
    """Prepare a repair of two samples, and solve nothing."""
    if isinstance(program := target.adapter.program, LastLayerProgram):
        _check_last_layer_suffices(program.layer_name, settings)
    with exact_eval_mode():
        inputs, labels = map_tensors(Tensor.clone, example)
        points, plan = Points(inputs, target.settled.requirement(labels, target.hooks)), target.plan(settings)
        layer = None if plan.layer == "auto" else plan.layer
        job = Job(target.scoring_copy(), [*plan.spec, points], layer, Options(plain=plan.plain), Deadline())
        if plan.apply and not job.is_affine and not job.must_iterate:
            raise RepairError(explain_not_plain(job.layer.name))


def _check_last_layer_suffices(last: str, settings: CallbackSettings) -> None:
    cause = f"The validation batch cannot be cut into independent samples, so '{last}' is repaired from its own inputs."
    given = {"spec": settings.spec or None, "keep": settings.keep, "reference": settings.reference}
    if name := next((name for name, value in given.items() if not isinstance(value, bool | None)), None):
        what = "a standing specification or a suite" if name == "spec" else f"{name}="
        raise RepairError(f"{cause} The inputs of forward in {what} cannot join them. Leave that out.")
    for layer in settings.layer if isinstance(settings.layer, list | tuple) else [settings.layer]:
        if layer not in (None, "auto", "all") and not f"{last}.".startswith(f"{plain_name(layer)}."):
            raise RepairError(f"{cause} '{layer}' cannot be repaired that way. Leave the layer out.")
