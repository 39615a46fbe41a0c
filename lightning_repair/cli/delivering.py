"""Write the repaired model, read it back, and accept it only if that file passes."""

from pathlib import Path

import torch

from ..core.patch import Patch
from ..files.examples import Examples
from ..files.model_file import ModelFile
from ..files.onnx.exporting import export_module
from ..files.onnx.file import OnnxFile, save_onnx
from ..files.onnx.runtime import disagreement
from .claims import some_names
from .judging import Judge
from .sets import Sets

_EXPORT_TOLERANCE = 2e-2  # as a share of the largest output; loose enough for float16
_ORDINARY_TRIED = 16


class ExportFailed(Exception):
    """A written file does not do what the repaired model does."""


def deliver(folder: Path, original: Judge, repaired: Judge, sets: Sets) -> list[str]:
    """Write the model's files into `folder`, and say what was checked of each."""
    source, patch, settings = original.file, repaired.patch, original.settings
    assert patch is not None
    deployed = original.network.deployed(patch)
    claims = []
    if patch.is_plain:
        written = source.write(folder, {name: deployed.get_parameter(name).detach() for name in patch.deltas})
        claims.append(_check(written, repaired, sets, exactly=True))
    if not patch.is_plain or (settings.export_onnx and not isinstance(source, OnnxFile)):
        like = source.proto if isinstance(source, OnnxFile) else None
        written = save_onnx(export_module(deployed, original.example.to(source.dtype), like=like), folder)
        claims.append(_check(written, repaired, sets, exactly=False))
    _save_patch(folder, patch, original)
    return claims


def _save_patch(folder: Path, patch: Patch, original: Judge) -> None:
    patch.proof["margin"] = original.settings.repair.margin
    patch.proof["winner"] = "smallest" if original.network.smallest_wins else "largest"
    patch.proof["before_relu"] = original.network.ends_in_relu
    patch.save(folder / "patch.safetensors")


def _check(written: ModelFile, repaired: Judge, sets: Sets, *, exactly: bool) -> str:
    """An exported graph is not converted again, so its segments and polygons are only sampled."""
    judge = Judge(written, repaired.settings, repaired.example)
    runner = "in onnxruntime" if judge.uses_onnxruntime else "when read back"
    for part in sets.repair:
        right = judge.verdicts(part).right if exactly else judge.sampled(part)
        if not right.all():
            names = some_names([part.names[index] for index in (~right).nonzero()[:, 0].tolist()])
            raise ExportFailed(f"{runner}, {written.name} gets {names} wrong. Raise repair.margin to absorb rounding.")
    inputs = _trial_inputs(sets.repair[0], sets.drawdown or sets.reference).to(repaired.file.dtype)
    if (difference := disagreement(judge.outputs(inputs), repaired.outputs(inputs))) > _EXPORT_TOLERANCE:
        raise ExportFailed(f"{runner}, {written.name} differs from the repaired model by {difference:.2g} of its size.")
    is_sampled = not exactly and any(part.kind != "points" for part in sets.repair)
    where = "at every corner and at sampled points of the repair set" if is_sampled else "on the whole repair set"
    return f"The file {written.name} gives the right label {where} {runner}."


def _trial_inputs(*parts: Examples | None) -> torch.Tensor:
    return torch.cat([part.inputs[:_ORDINARY_TRIED].double() for part in parts if part])
