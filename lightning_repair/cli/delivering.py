"""Write the repaired model, read it back, and accept it only if that file passes."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch

from ..files.examples import Examples
from ..files.onnx.exporting import export_module
from ..files.onnx.file import OnnxFile, save_onnx
from ..files.onnx.runtime import disagreement
from ..report import Verdicts
from .claims import some_names
from .judging import Judge
from .sets import Sets

_EXPORT_TOLERANCE = 2e-2  # as a share of the largest output; loose enough for float16
_ORDINARY_TRIED = 16


class ExportFailed(Exception):
    """A written file does not do what the repaired model does."""


@dataclass(frozen=True)
class Delivery:
    written: Judge
    exact: Judge
    """For segments and polygons. An exported graph is not converted again, so the patch speaks for a decoupled one."""
    claims: list[str]

    def verdicts(self, examples: Examples) -> Verdicts:
        return (self.written if examples.kind == "points" else self.exact).verdicts(examples)


def deliver(folder: Path, original: Judge, repaired: Judge, sets: Sets) -> Delivery:
    """Write the model's files and the patch into `folder`."""
    source, patch = original.file, repaired.patch
    assert patch is not None
    deployed, judges, claims = original.network.deployed(patch), [], []
    if patch.is_plain:
        written = source.write(folder, {name: deployed.get_parameter(name).detach() for name in patch.deltas})
        judges.append(replace(original, file=written))
        claims.append(_check(judges[-1], repaired, sets, exactly=True))
    if not patch.is_plain or (original.settings.export_onnx and not isinstance(source, OnnxFile)):
        like = source.proto if isinstance(source, OnnxFile) else None
        graph = export_module(deployed, original.example.to(source.dtype), like=like)
        written = save_onnx(graph, folder, decoupled=not patch.is_plain)
        judges.append(replace(original, file=written))
        claims.append(_check(judges[-1], repaired, sets, exactly=False))

    network = original.network
    terms = {
        "margin": original.settings.repair.margin,
        "winner": "smallest" if network.smallest_wins else "largest",
        "before_relu": network.ends_in_relu,
    }
    replace(patch, proof={**patch.proof, **terms}).save(folder / "patch.safetensors")
    return Delivery(judges[0], judges[0] if patch.is_plain else repaired, claims)


def _check(written: Judge, repaired: Judge, sets: Sets, *, exactly: bool) -> str:
    """What can be said of a written file. Unless `exactly`, segments and polygons are only sampled."""
    name, runner = written.file.name, "in onnxruntime" if written.uses_onnxruntime else "when read back"
    for part in sets.repair:
        right = written.verdicts(part).right if exactly or part.kind == "points" else written.sampled(part)
        if not right.all():
            names = some_names([part.names[index] for index in (~right).nonzero()[:, 0].tolist()])
            raise ExportFailed(f"{runner}, {name} gets {names} wrong. Raise repair.margin to absorb rounding.")
    inputs = _trial_inputs(sets.repair[0], sets.drawdown or sets.reference).to(repaired.file.dtype)
    if (difference := disagreement(written.outputs(inputs), repaired.outputs(inputs))) > _EXPORT_TOLERANCE:
        raise ExportFailed(f"{runner}, {name} differs from the repaired model by {difference:.2g} of its outputs.")
    if all(part.kind == "points" for part in sets.repair):
        return f"The file {name} gives the right label on the whole repair set {runner}."
    if exactly:
        sampled = ", and at the corners and sampled points in onnxruntime" * written.uses_onnxruntime
        return f"The file {name} gives the right label on the whole repair set when read back{sampled}."
    return f"The file {name} gives the right label at the corners and at sampled points of the repair set {runner}."


def _trial_inputs(*parts: Examples | None) -> torch.Tensor:
    return torch.cat([part.inputs[:_ORDINARY_TRIED].double() for part in parts if part])
