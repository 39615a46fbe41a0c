"""Write the repaired model, read it back, and accept it only if that file passes."""

from dataclasses import dataclass, replace
from pathlib import Path

from torch import nn

from ...core.patch import Patch
from ...files.data.examples import Examples
from ...files.models.model_file import ModelFile
from ...models.allclose import agree
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode
from ...report import SetResults
from ...spec.batches import Batch
from ..data.splits import Sets
from ..tasks.adapter import ExportFailed
from ..tasks.evaluator import FileEvaluator
from .claims import some_names

_EXPORT_TOLERANCE = 2e-2  # as a share of the largest output; loose enough for float16
_COMPARED = 4  # inputs of a set, on which a graph is compared with the module that it was written from


@dataclass(frozen=True)
class Export:
    """The files that were written, as they run when read back."""

    written: FileEvaluator
    exact: FileEvaluator
    """For segments and polygons. An exported graph is not converted again, so the patch speaks for a decoupled one."""
    claims: list[str]
    notes: list[str]

    def results(self, examples: Examples) -> SetResults:
        return (self.written if examples.kind == "points" else self.exact).results(examples)


def write_model(folder: Path, original: FileEvaluator, patch: Patch, sets: Sets) -> Export:
    """Write the model's files and the patch into `folder`. Each file runs once on the repair set."""
    source, network, repaired = original.file, original.network, replace(original, patch=patch)
    deployed, files, claims, notes = network.deployed(patch), [], [], []
    if patch.is_plain:
        written = source.write(folder, {name: deployed.get_parameter(name).detach() for name in patch.deltas})
        files.append(replace(original, file=written))
        claims.append(_check(files[-1], deployed, sets, exactly=True))
    if not patch.is_plain or (original.settings.export_onnx and not source.has_runtime):
        from ...files.onnx.exporting import export

        written = export(source, deployed, original.example, folder, decoupled=not patch.is_plain)
        files.append(replace(original, file=written))
        claims.append(_check(files[-1], deployed, sets, exactly=False))
        notes += _units(source, written)

    terms = {
        "margin": original.settings.repair.margin,
        "winner": "smallest" if network.smallest_wins else "largest",
        "before_relu": network.ends_in_relu,
    }
    replace(patch, proof={**patch.proof, **terms}).save(folder / "patch.safetensors")
    return Export(files[0], files[0] if patch.is_plain else repaired, list(filter(None, claims)), notes)


def _check(written: FileEvaluator, deployed: nn.Module, sets: Sets, *, exactly: bool) -> str:
    """What can be said of a written file. Unless `exactly`, segments and polygons are only sampled."""
    name, runner = written.file.name, "in onnxruntime" if written.file.has_runtime else "when read back"
    for part in sets.repair:
        right = written.results(part).right if exactly or part.kind == "points" else written.sampled(part)
        if not right.all():
            names = some_names([part.names[index] for index in (~right).nonzero()[:, 0].tolist()])
            raise ExportFailed(f"{runner}, {name} gets {names} wrong. Raise repair.margin to absorb rounding.")
    if written.file.has_runtime and not _agrees(written.file, deployed, sets, written.example):
        raise ExportFailed(
            f"{runner}, {name} differs from the repaired model by over {_EXPORT_TOLERANCE:.0%} of its outputs."
        )
    if not sets.repair:
        return ""
    answer = "values within the tolerance" if sets.repair[0].meaning == "regression" else "the right label"
    if all(part.kind == "points" for part in sets.repair):
        return f"The file {name} gives {answer} on the whole repair set {runner}."
    if exactly:
        sampled = ", and at the corners and sampled points in onnxruntime" * written.file.has_runtime
        return f"The file {name} gives {answer} on the whole repair set when read back{sampled}."
    return f"The file {name} gives {answer} at the corners and at sampled points of the repair set {runner}."


def _agrees(graph: ModelFile, deployed: nn.Module, sets: Sets, example: Batch) -> bool:
    """Whether the graph computes what the module does. Other formats are read back into the same code as before."""
    trials = [part.head(_COMPARED) for part in (*sets.repair[:1], sets.drawdown or sets.reference) if part] or [example]
    with exact_eval_mode():
        expected = [main_output(call(deployed, to_model(deployed, inputs))) for inputs in trials]
    actual = [graph.run(inputs) for inputs in trials]
    return all(
        ours.numel() == theirs.numel() and agree(ours.to(theirs).reshape(theirs.shape), theirs, _EXPORT_TOLERANCE)
        for ours, theirs in zip(expected, actual, strict=True)
    )


def _units(source: ModelFile, graph: ModelFile) -> list[str]:
    return [f"The file {graph.name} {source.export_units}."] if source.export_units else []
