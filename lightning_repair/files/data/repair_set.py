"""The files in `repair_set/`: a run's repaired inputs, as the network takes them, for a later run to keep.

The array `prepared` marks such a file and holds its version. Version 1, stored as True, has only the corners and
`labels` or `allowed`. Version 2 adds named inputs, texts, feature names, `multilabel`, and `values` with `tolerance`.
It may also have `names` and `ids`, which earlier releases ignore.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ...errors import RepairError
from .arrays import CORNERS, Archive
from .examples import Examples, Meaning

_VERSION = 2
_NAMED = "input."
_LABELS: dict[str, Meaning] = {
    "labels": "classes",
    "allowed": "classes",
    "multilabel": "multilabel",
    "values": "regression",
}


def write_stored(path: Path, examples: Examples) -> None:
    assert examples.labels is not None
    corners = [examples.corners] if examples.kind == "polygons" else examples.corners.unbind(1)
    tensors = {_NAMED + name: values for name, values in examples.named.items()}
    tensors = tensors or dict(zip(CORNERS[examples.kind], corners, strict=True))
    name = {"multilabel": "multilabel", "regression": "values"}.get(examples.meaning)
    tensors[name or ("labels" if examples.labels.ndim == 1 else "allowed")] = examples.labels
    lists = {"features": examples.features, "texts": examples.texts, "tolerance": examples.tolerance}
    lists |= {"names": list(examples.names), "ids": examples.ids}
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    arrays |= {name: np.array(values) for name, values in lists.items() if values}
    np.savez(path, prepared=_VERSION, **arrays)  # type: ignore[arg-type]


def read_stored(archive: Archive) -> Examples:
    if int(archive["prepared"].max()) > _VERSION:
        raise RepairError(f"'{archive.path}' was written by a later lightning-repair. Upgrade it.")
    named = {n.removeprefix(_NAMED): torch.from_numpy(archive[n]) for n in archive.names if n.startswith(_NAMED)}
    kinds = [kind for kind, arrays in CORNERS.items() if all(name in archive for name in arrays)]
    labels = [name for name in _LABELS if name in archive]
    if not labels or not (named or kinds):
        raise archive.error("A stored repair set has inputs and labels. Give keep= the run's own files.")
    kind = "points" if named else kinds[0]
    corners = list(named.values())[:1] or [torch.from_numpy(archive[name]) for name in CORNERS[kind]]
    lists = {
        name: archive[name].tolist() for name in ("features", "texts", "tolerance", "names", "ids") if name in archive
    }
    return replace(
        archive.points(corners[0] if kind == "polygons" else torch.stack(corners, 1), kind),
        labels=torch.from_numpy(archive[labels[0]]),
        meaning=_LABELS[labels[0]],
        named=named,
        prepared=True,
        facts=["kept from an earlier run"],
        **lists,
    )
