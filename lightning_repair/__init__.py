"""Fix a trained network's known failures, with a proof, by a small change to its weights."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.comparison import Comparison, compare_layers
    from .core.patch import Patch
    from .core.repair import repair
    from .core.result import Result, Status
    from .decoupling.layers import layers
    from .decoupling.model import DecoupledModel
    from .errors import RepairError
    from .evaluation.metrics import Metrics, Share, evaluate
    from .plugin import ModelRepair, RepairableModule, RepairCallback
    from .report.region_plots import plot_polygon, plot_segment
    from .spec.boxes import Boxes
    from .spec.completions import Completions
    from .spec.points import Points
    from .spec.polytopes import Polygons, Segments
    from .spec.requirements import AnyLabel, Bounds, Halfspaces, Labels, MultiLabel
    from .suite.suite import Suite
    from .verification.polytopes import count_regions
    from .verification.verify import Report, verify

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
    "Suite",
    "compare_layers",
    "count_regions",
    "evaluate",
    "layers",
    "plot_polygon",
    "plot_segment",
    "repair",
    "verify",
]

# Each name is imported on first use, so that the command can answer before PyTorch or Lightning has loaded.
_MODULES = {
    ".core.comparison": ("Comparison", "compare_layers"),
    ".core.patch": ("Patch",),
    ".core.repair": ("repair",),
    ".core.result": ("Result", "Status"),
    ".decoupling.layers": ("layers",),
    ".decoupling.model": ("DecoupledModel",),
    ".errors": ("RepairError",),
    ".evaluation.metrics": ("Metrics", "Share", "evaluate"),
    ".plugin": ("ModelRepair", "RepairableModule", "RepairCallback"),
    ".report.region_plots": ("plot_polygon", "plot_segment"),
    ".spec.boxes": ("Boxes",),
    ".spec.completions": ("Completions",),
    ".spec.points": ("Points",),
    ".spec.polytopes": ("Polygons", "Segments"),
    ".spec.requirements": ("AnyLabel", "Bounds", "Halfspaces", "Labels", "MultiLabel"),
    ".suite.suite": ("Suite",),
    ".verification.polytopes": ("count_regions",),
    ".verification.verify": ("Report", "verify"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
