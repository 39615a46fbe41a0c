"""Mend a trained network's known failures, with a proof, by a small change to its weights."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.comparison import Comparison, compare_layers
from .core.patch import Patch
from .core.repair import repair
from .core.result import Result, Status
from .decoupling.layers import layers
from .decoupling.model import DecoupledModel
from .errors import RepairError
from .evaluation.metrics import Metrics, Share, evaluate
from .spec.boxes import Boxes
from .spec.completions import Completions
from .spec.points import Points
from .spec.polytopes import Polygons, Segments
from .spec.requirements import AnyLabel, Bounds, Halfspaces, Labels, MultiLabel
from .verification.polytopes import count_regions
from .verification.verify import Report, verify

if TYPE_CHECKING:
    from .plugin import ModelRepair, RepairableModule, RepairCallback
    from .report.region_plots import plot_polygon, plot_segment

__all__ = [
    "AnyLabel",
    "Bounds",
    "Boxes",
    "Comparison",
    "Completions",
    "DecoupledModel",
    "Halfspaces",
    "Labels",
    "Metrics",
    "ModelRepair",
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

# Lightning and the pictures' libraries take seconds to import, so these names load on first use.
_LAZY = {
    "ModelRepair": ".plugin",
    "RepairCallback": ".plugin",
    "RepairableModule": ".plugin",
    "plot_polygon": ".report.region_plots",
    "plot_segment": ".report.region_plots",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
