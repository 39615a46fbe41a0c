"""Models and data from files. A reader is imported when it is first used, since some bring large libraries."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .classes import Classes
    from .images import Preprocessing, list_images, read_images
    from .models import load_model
    from .nnet import NNet, read_nnet

__all__ = ["Classes", "NNet", "Preprocessing", "list_images", "load_model", "read_images", "read_nnet"]

_HOMES = {
    "Classes": "classes",
    "NNet": "nnet",
    "Preprocessing": "images",
    "list_images": "images",
    "load_model": "models",
    "read_images": "images",
    "read_nnet": "nnet",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
