"""Checks that find what would make every repair of a run fail, before the run has cost anything."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...core.job import Job, Options
from ...deadline import Deadline
from ...decoupling.layers import LayerChoice, choose_layer
from ...errors import RepairError
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode, plain_name
from ...pipeline.config import RepairConfig, explain_not_plain
from ...spec.batches import Batch, map_tensors, take
from ...spec.points import Points
from ...spec.properties import inputs_of
from ..capture.target import RepairTarget
from .compat import is_a
from .logging import warn


def check_trainer(trainer: Any, name: str, callbacks: Sequence[RepairConfig]) -> None:
    strategy = trainer.strategy
    is_sharded = is_a(strategy, "DeepSpeedStrategy", "XLAStrategy", "SingleDeviceXLAStrategy")
    if is_sharded or not is_a(strategy, "SingleDeviceStrategy", "DDPStrategy"):
        raise RepairError(
            f"{name} needs the whole model in one process, which {type(strategy).__name__} does not give. "
            "Use strategy='ddp', or train without the callback, load the consolidated checkpoint and run "
            f"Trainer(devices=1, callbacks=[{name}()]).validate on it."
        )
    if is_a(strategy.launcher, "_MultiProcessingLauncher"):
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


def check_first_batch(target: RepairTarget, example: tuple[Batch, Tensor, Tensor], settings: RepairConfig) -> None:
    """Prepare a repair of two samples, and solve nothing."""
    with exact_eval_mode():
        inputs, labels, _ = map_tensors(Tensor.clone, example)
        points, config = Points(inputs, target.resolved.requirement(labels, target.hooks)), target.narrowed(settings)
        layer = None if config.layer == "auto" else config.layer
        job = Job(target.scoring_copy(), [*config.spec, points], layer, Options(plain=config.plain), Deadline())
        if config.apply and not job.is_affine and not job.must_iterate:
            raise RepairError(explain_not_plain(job.layer.name))


def check_applies_to_forward(target: RepairTarget, example: Batch, settings: RepairConfig, *, is_suite: bool) -> None:
    """A repair holds `spec` and `keep` on the step's scores. Object if the user may mean other scores, of `forward`."""
    if not settings.spec and settings.keep is None:
        return
    differs = _forward_gives_other_scores(target, example, inputs_of(settings.spec[0]) if settings.spec else example)
    if differs and is_suite:
        raise RepairError(
            "A suite's cases are about forward, but validation_step computes its scores in another way, so a repair "
            "of those would prove nothing of the cases. Have the step call forward, or use suite.repair after fit."
        )
    if (differs or target.adapter.changes_predictions) and (settings.keep is not None or not is_suite):
        target.warn_once(
            "spec= and keep= are held on the scores and the threshold that validation_step uses, which are NOT "
            "forward's own. So they may fail on forward. To hold them there, call lightning_repair.repair after fit."
        )


def _forward_gives_other_scores(target: RepairTarget, example: Batch, inputs: Batch) -> bool:
    """Whether `forward` gives scores for these `inputs`, and is another function than the one the step evaluates."""
    if target.adapter.program is None or target.uses_last_layer or not target.has_forward:
        return False
    with exact_eval_mode():
        scoring, unwrapped = target.scoring_copy(), target.copy()
        scores = main_output(call(scoring, to_model(scoring, example)))
        try:
            outputs = main_output(call(unwrapped, to_model(unwrapped, take(inputs, slice(2)))))
        except Exception:  # A `forward` that rejects the inputs, in whatever way, is not what they are about.
            return False
    return outputs.shape[1:] == scores.shape[1:] or (target.resolved.has_positions and outputs.ndim == scores.ndim)
