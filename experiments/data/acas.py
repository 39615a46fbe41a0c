"""The ACAS Xu network N2,9, and two-dimensional slices of the inputs of its property φ8.

Raw inputs are (ρ, θ, ψ, own speed, intruder's speed). A slice spans φ8's ρ and θ, and fixes the other three.
"""

import csv
import math
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from experiments.data.cache import Original, data_folder, fetch
from lightning_repair import files
from lightning_repair.errors import RepairError

NETWORK = Original(
    path="acasxu/ACASXU_run2a_2_9_batch_2000.nnet",
    url="https://raw.githubusercontent.com/guykatzz/ReluplexCav2017/master/nnet/ACASXU_run2a_2_9_batch_2000.nnet",
    sha256="9d07e4b4434c35c466c900ac3138e04b83f7d11bdff4e284b33b4c65674cca1a",
)

ADVISORIES = ("clear of conflict", "weak left", "weak right", "strong left", "strong right")
ALLOWED = [0, 1]
RHO = (0.0, 60_760.0)
THETA = (-math.pi, -0.75 * math.pi)
_FIXED_LOWER, _FIXED_UPPER = (-0.1, 600.0, 600.0), (0.1, 1_200.0, 1_200.0)
_REPAIR_SLICES, _HELD_OUT_SLICES = 10, 12
_MAX_CANDIDATES = 10_000


def network(path: str | Path | None = None) -> nn.Sequential:
    """A `.nnet` network on normalised inputs, by default N2,9. Its outputs are negated, so the largest is advised."""
    model = files.read_nnet(path or fetch(NETWORK)).module()
    with torch.no_grad():
        for weight in model[-1].parameters():
            weight.neg_()
    return model


def slices(role: Literal["repair", "held_out"] = "repair") -> Tensor:
    """`(n, 4, 5)` corners: the slices in `acasxu/phi8_slices.csv` if it exists, else those of `search_slices`."""
    path = data_folder() / "acasxu" / "phi8_slices.csv"
    if not path.is_file():
        return search_slices()[role == "held_out"]
    try:
        with path.open(newline="") as file:
            rows = [row for row in csv.DictReader(file) if row["role"] == role]
        fixed = [[float(row[name]) for name in ("psi", "v_own", "v_int")] for row in rows]
    except (KeyError, TypeError, ValueError) as error:
        raise RepairError(f"{path} is not a table of role,psi,v_own,v_int. Delete it to search for slices.") from error
    if not fixed:
        raise RepairError(f"{path} has no '{role}' row. Add one, or delete the file to search for slices.")
    return _corners(torch.tensor(fixed, dtype=torch.float64))


def search_slices(*, seed: int = 0, model: nn.Module | None = None) -> tuple[Tensor, Tensor]:
    """Ten repair and twelve held-out slices: random ones, kept if a 64 × 64 grid on them shows a violation of φ8."""
    model = network() if model is None else model
    generator = torch.Generator().manual_seed(seed)
    lower, upper = torch.tensor([_FIXED_LOWER, _FIXED_UPPER], dtype=torch.float64)
    found = []
    for corners in _corners(torch.lerp(lower, upper, torch.rand(_MAX_CANDIDATES, 3, generator=generator).double())):
        if violates(model, _grid(corners, 64)).any():
            found.append(corners)
        if len(found) == _REPAIR_SLICES + _HELD_OUT_SLICES:
            return torch.stack(found[:_REPAIR_SLICES]), torch.stack(found[_REPAIR_SLICES:])
    raise RepairError(f"Only {len(found)} of {_MAX_CANDIDATES:,} slices violate φ8. Use a network that violates it.")


@torch.no_grad()
def violates(model: nn.Module, inputs: Tensor) -> Tensor:
    advisories = torch.cat([model(batch).argmax(1) for batch in inputs.split(4_096)])
    return ~torch.isin(advisories, torch.tensor(ALLOWED))


def anywhere(count: int, generator: torch.Generator) -> Tensor:
    """Inputs drawn uniformly from the network's whole domain, in and outside φ8."""
    header = files.read_nnet(fetch(NETWORK))
    shares = torch.rand(count, 5, generator=generator).double()
    return header.normalise(torch.lerp(header.minimums, header.maximums, shares)).float()


@torch.no_grad()
def advisory_maps(model: nn.Module, polygons: Tensor, steps: int = 300) -> np.ndarray:
    """`(slices, θ, ρ)`: the advisory on a grid over each slice."""
    maps = [torch.cat([model(batch).argmax(1) for batch in _grid(each, steps).split(4_096)]) for each in polygons]
    return torch.stack(maps).reshape(-1, steps, steps).to(torch.uint8).numpy()


def _corners(fixed: Tensor) -> Tensor:
    spanned = fixed.new_tensor([[RHO[0], THETA[0]], [RHO[1], THETA[0]], [RHO[1], THETA[1]], [RHO[0], THETA[1]]])
    raw = torch.cat([spanned.expand(len(fixed), 4, 2), fixed[:, None].expand(-1, 4, 3)], 2)
    return files.read_nnet(fetch(NETWORK)).normalise(raw).float()


def _grid(corners: Tensor, steps: int) -> Tensor:
    shares = torch.linspace(0, 1, steps)
    along_theta, along_rho = torch.cartesian_prod(shares, shares).T[:, :, None]
    return corners[0] + along_rho * (corners[1] - corners[0]) + along_theta * (corners[3] - corners[0])
