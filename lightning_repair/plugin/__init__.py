"""The Lightning plugin: capture validation failures, repair them, and report what it cost."""

from .callback import RepairCallback
from .model_repair import ModelRepair
from .module import RepairableModule
from .outcome import Dropped, Measured, Outcome, Round

__all__ = ["Dropped", "Measured", "ModelRepair", "Outcome", "RepairCallback", "RepairableModule", "Round"]
