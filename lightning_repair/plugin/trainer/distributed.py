"""Agreement between the processes of a run. Every process must call these functions at the same points."""

from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ...errors import RepairError
from ...pipeline import gathering
from ...pipeline.captured import Captured
from .compat import is_a

T = TypeVar("T")


def check_strategy(strategy: Any, name: str) -> None:
    whole = is_a(strategy, "SingleDeviceStrategy", "DDPStrategy")
    if not whole or is_a(strategy, "DeepSpeedStrategy", "XLAStrategy", "SingleDeviceXLAStrategy"):
        raise RepairError(
            f"{name} needs the whole model in one process, which {type(strategy).__name__} does not give. "
            "Use strategy='ddp', or train without the callback, load the consolidated checkpoint and run "
            f"Trainer(devices=1, callbacks=[{name}()]).validate on it."
        )


def from_all(trainer: Any, value: T) -> list[T]:
    """Every process's value, by rank."""
    if trainer.world_size == 1:
        return [value]
    values: list[Any] = [None] * trainer.world_size
    with torch.inference_mode(False):
        dist.all_gather_object(values, value)
    return values


def from_first(trainer: Any, value: T) -> T:
    """Rank 0's value."""
    with torch.inference_mode(False):
        return trainer.strategy.broadcast(value)


def merge(trainer: Any, own: Captured) -> Captured:
    """All processes' captures as one. Only rank 0 gets the inputs, and only those that fit the bounds on capture."""
    if trainer.world_size == 1:
        return own
    outlines = from_all(trainer, gathering.outline(own))
    merged = gathering.agreed(outlines, trainer.global_rank)
    sent = gathering.contribution(own, merged, outlines, trainer.global_rank)
    received: list[Any] = [{}] * trainer.world_size
    with torch.inference_mode(False):
        dist.gather_object(sent, received if trainer.is_global_zero else None, dst=0)
    return gathering.filled(merged, received)
