"""Fix a trained network's known failures, with a proof, by a small change to its weights."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.comparison import Comparison as Comparison
    from .core.comparison import compare_layers as compare_layers
    from .core.patch import Patch as Patch
    from .core.repair import repair as repair
    from .core.result import Result as Result
    from .core.result import Status as Status
    from .decoupling.layers import layers as layers
    from .decoupling.model import DecoupledModel as DecoupledModel
    from .errors import RepairError as RepairError
    from .evaluation.metrics import Metrics as Metrics
    from .evaluation.metrics import Share as Share
    from .evaluation.metrics import evaluate as evaluate
    from .plugin import ModelRepair as ModelRepair
    from .plugin import RepairableModule as RepairableModule
    from .plugin import RepairCallback as RepairCallback
    from .report.region_plots import plot_polygon as plot_polygon
    from .report.region_plots import plot_segment as plot_segment
    from .spec.boxes import Boxes as Boxes
    from .spec.completions import Completions as Completions
    from .spec.points import Points as Points
    from .spec.polytopes import Polygons as Polygons
    from .spec.polytopes import Segments as Segments
    from .spec.requirements import AnyLabel as AnyLabel
    from .spec.requirements import Bounds as Bounds
    from .spec.requirements import Halfspaces as Halfspaces
    from .spec.requirements import Labels as Labels
    from .spec.requirements import MultiLabel as MultiLabel
    from .suite.suite import Suite as Suite
    from .verification.polytopes import count_regions as count_regions
    from .verification.verify import Report as Report
    from .verification.verify import verify as verify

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
__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
