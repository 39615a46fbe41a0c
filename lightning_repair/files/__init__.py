"""Models and data from files. A reader is imported when it is first used, since some bring large libraries."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .classes import Classes
    from .data.image_lists import list_images
    from .data.images import Preprocessing, read_images
    from .models.loading import load_model
    from .models.nnet import NNet, read_nnet
    from .vnnlib import read_vnnlib

__all__ = ["Classes", "NNet", "Preprocessing", "list_images", "load_model", "read_images", "read_nnet", "read_vnnlib"]

_HOMES = {
    "Classes": "classes",
    "NNet": "models.nnet",
    "Preprocessing": "data.images",
    "list_images": "data.image_lists",
    "load_model": "models.loading",
    "read_images": "data.images",
    "read_nnet": "models.nnet",
    "read_vnnlib": "vnnlib",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
