"""Load a PyTorch file with `weights_only`, allowing the harmless values that training scripts keep beside weights."""

import argparse
import copy
import datetime
import functools
import os
import pathlib
import pickle
import pkgutil
import re
import types
import typing
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, ListConfig, base, nodes
from torch import nn

from ...errors import RepairError

_DICTS = (
    "collections.defaultdict",
    "lightning.fabric.utilities.data.AttributeDict",
    "lightning_fabric.utilities.data.AttributeDict",
)


def load_without_code(path: pathlib.Path) -> Any:
    dicts = _StandIns()
    allowed = [*_plain_values(), *_paths(), *_numpy(), *_omegaconf(), *_pytorch(), *map(dicts.allowed, _DICTS)]
    try:
        with warnings.catch_warnings(), _allowing(allowed):
            warnings.simplefilter("ignore")
            return dicts.restored(torch.load(path, map_location="cpu", weights_only=True))
    except pickle.UnpicklingError as error:
        if found := re.search(r"GLOBAL (\S+)|but got <class '([^']+)'", str(error)):
            raise RepairError(
                f"'{path}' holds a pickled {found[1] or found[2]}, which is not safe to load. "
                "If you trust the file, load it in Python and save only the state_dict()."
            ) from None
        raise RepairError(
            f"'{path}' is not a file of PyTorch weights. Save the state_dict() with torch.save's default protocol."
        ) from None


class _StandIns:
    """Loads subclasses of `dict`, which `weights_only` cannot fill, as plain dicts and then restores their classes."""

    def __init__(self) -> None:
        self._made: list[tuple[dict[Any, Any], Callable[[], Any]]] = []

    def allowed(self, name: str) -> tuple[type, str]:
        def make(cls: type, *arguments: Any) -> dict[Any, Any]:
            self._made.append(({}, lambda: pkgutil.resolve_name(name)(*arguments)))
            return self._made[-1][0]

        return type("StandIn", (), {"__new__": make}), name

    def restored(self, content: Any) -> Any:
        if not self._made:
            return content
        copies = {id(plain): make() for plain, make in self._made}
        for plain, _ in self._made:
            copies[id(plain)].update(copy.deepcopy(list(plain.items()), copies))
        return copy.deepcopy(content, copies)


def _allowing(allowed: list[Any]) -> AbstractContextManager[Any]:
    """`safe_globals` for only the new entries, since on exit it also removes those that were allowed before."""
    before = torch.serialization.get_safe_globals()
    return torch.serialization.safe_globals([entry for entry in allowed if entry not in before])


def _plain_values() -> list[Any]:
    containers = [argparse.Namespace, types.SimpleNamespace, dict, list, tuple, frozenset]
    times = [datetime.date, datetime.datetime, datetime.timedelta, datetime.timezone]
    return [*containers, *times, bool, bytes, int, float, str, range, slice]


def _paths() -> list[Any]:
    """Path classes, under their names before and since Python 3.13. Another system's paths load as pure paths."""
    names = ("PosixPath", "WindowsPath", "PurePosixPath", "PureWindowsPath")
    foreign = "PosixPath" if os.name == "nt" else "WindowsPath"
    return [
        (getattr(pathlib, f"Pure{name}" if name == foreign else name), f"{module}.{name}")
        for name in names
        for module in ("pathlib", "pathlib._local")
    ]


def _numpy() -> list[Any]:
    """Scalars and arrays of numbers and text, from NumPy 1 and 2. Arrays of Python objects are not allowed."""
    makers: list[Any] = [np.float64().__reduce__()[0], np.empty(0).__reduce__()[0]]
    named = [(make, f"numpy.{core}.multiarray.{make.__name__}") for make in makers for core in ("core", "_core")]
    dtypes = [np.dtype(code) for code in "?bBhHiIlLqQefdFDUSMm"]
    return [*named, np.ndarray, np.dtype, *map(type, dtypes), *(dtype.type for dtype in dtypes)]


def _omegaconf() -> list[Any]:
    kinds = ("Any", "Boolean", "Bytes", "Float", "Integer", "Path", "String")
    values = [getattr(nodes, f"{kind}Node") for kind in kinds]
    return [DictConfig, ListConfig, base.ContainerMetadata, base.Metadata, typing.Any, *values]


def _pytorch() -> list[Any]:
    """Activations, losses, optimisers and schedulers, which scripts save as hyperparameters or as whole objects."""
    homes = (nn.modules.activation, nn.modules.loss, torch.optim, torch.optim.lr_scheduler)
    classes = [getattr(home, name) for home in homes for name in home.__all__]
    return [torch.torch_version.TorchVersion, functools.partial, *(each for each in classes if isinstance(each, type))]
