"""Mend a trained network's known failures, with a proof, by the smallest change to one layer."""

from typing import TYPE_CHECKING, Any

from .core.comparison import Comparison, compare_layers
from .core.drawing import plot_polygon, plot_segment
from .core.metrics import Metrics, Share, evaluate
from .core.patch import Patch
from .core.polytopes import count_regions
from .core.repair import repair
from .core.result import Result, Status
from .core.verify import Report, verify
from .decoupling.layers import layers
from .decoupling.model import DecoupledModel
from .errors import RepairError
from .spec.points import Points
from .spec.polytopes import Polygons, Segments
from .spec.requirements import AnyLabel, Bounds, Halfspaces, Labels, MultiLabel

if TYPE_CHECKING:
    from .plugin import RepairableModule, RepairCallback

__all__ = [
    "AnyLabel",
    "Bounds",
    "Comparison",
    "DecoupledModel",
    "Halfspaces",
    "Labels",
    "Metrics",
    "MultiLabel",
    "Patch",
    "Points",
    "Polygons",
    "RepairCallback",
    "RepairError",
    "RepairableModule",
    "Report",
    "Result",
    "Segments",
    "Share",
    "Status",
    "compare_layers",
    "count_regions",
    "evaluate",
    "layers",
    "plot_polygon",
    "plot_segment",
    "repair",
    "verify",
]


def __getattr__(name: str) -> Any:
    """Lightning takes seconds to import, so the plugin loads on first use."""
    if name in ("RepairCallback", "RepairableModule"):
        from . import plugin

        return getattr(plugin, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
