"""Find what would make every repair of a run fail, before the run has cost anything."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...core.job import Job, Options
from ...decoupling.layers import choose_layer
from ...errors import RepairError
from ...models.copying import ordinary_mode, plain_name, private_copy
from ...rounds.wording import explain_not_plain
from ...spec.batches import Batch, map_tensors
from ...spec.points import Points
from ...watch import Watch
from ..capture.subject import Subject
from ..settings import Settings
from .flavours import is_a
from .ranks import check_strategy
from .reporting import warn


def check_trainer(trainer: Any, callbacks: Sequence[Settings]) -> None:
    check_strategy(trainer.strategy)
    if is_a(trainer.strategy.launcher, "_MultiProcessingLauncher"):
        warn(
            trainer,
            "This strategy runs RepairCallback in child processes, so the callback in the main process gets no result. "
            "Resume it from a checkpoint, or use strategy='ddp'.",
        )
    if sum(settings.apply for settings in callbacks) > 1:
        raise RepairError(
            "Two RepairCallbacks have apply=True, and the second would undo the first one's proof. Set it on one."
        )


def check_layer_name(subject: Subject, layer: str | None) -> None:
    if layer in (None, "auto", ""):
        return
    names = subject.parameter_names
    if not isinstance(layer, str) or not any(f"{name}.".startswith(f"{plain_name(layer)}.") for name in names):
        choose_layer(private_copy(subject.model), layer, names)


def check_first_batch(subject: Subject, example: tuple[Batch, Tensor], settings: Settings) -> None:
    """Prepare a repair of two samples, and solve nothing."""
    with ordinary_mode():
        inputs, labels = map_tensors(Tensor.clone, example)
        points = Points(inputs, subject.task.requirement(labels, subject.hooks))
        layer = None if settings.layer == "auto" else settings.layer
        job = Job(subject.working_copy(), [*settings.spec, points], layer, Options(plain=settings.plain), Watch())
        if settings.apply and not job.is_affine and not job.must_iterate:
            raise RepairError(explain_not_plain(job.layer.name))
