"""The Lightning plugin: capture validation failures, repair them, and report what it cost."""

from ..pipeline.outcome import Dropped, Measured, Outcome
from .callback import RepairCallback
from .model_repair import ModelRepair
from .module import RepairableModule
from .trainer.state import Round

__all__ = ["Dropped", "Measured", "ModelRepair", "Outcome", "RepairCallback", "RepairableModule", "Round"]
