"""Write the repaired model, read it back, and accept it only if that file passes."""

from dataclasses import dataclass, replace
from pathlib import Path

from torch import nn

from ...core.patch import Patch
from ...errors import listed
from ...files.models.model_file import ModelFile
from ...models.allclose import agree
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode
from ...spec.batches import Batch
from ..data.splits import Splits
from ..tasks.adapter import ExportFailed, Findings
from ..tasks.evaluator import FileEvaluator
from .claims import qualified

_EXPORT_TOLERANCE = 2e-2  # a fraction of the largest output, loose enough for float16
_COMPARED = 4  # inputs of each set on which a graph is compared with the module that it was written from


@dataclass(frozen=True)
class Export:
    """The files that were written, as they run when read back."""

    written: FileEvaluator
    exact: FileEvaluator
    """What decides segments and polygons. A decoupled graph cannot be converted back, so for one this is the patch."""
    findings: Findings


def write_model(folder: Path, original: FileEvaluator, patch: Patch, splits: Splits, margin: float) -> Export:
    """Write the model's files and the patch into `folder`. Each file is read back and checked."""
    source, network, repaired = original.file, original.network, replace(original, patch=patch)
    deployed, files, findings = network.deployed(patch), [], Findings()
    if patch.is_plain:
        written = source.write(folder, {name: deployed.get_parameter(name).detach() for name in patch.deltas})
        files.append(replace(original, file=written))
        findings += check_written(files[-1], deployed, splits, exactly=True)
        if source.precision:  # Rounding erases the smallest changes.
            pairs = [(network.module.get_parameter(n), files[-1].network.module.get_parameter(n)) for n in patch.deltas]
            findings += Findings(metrics={"repair/changed_weights": sum(int((a != b).sum()) for a, b in pairs)})
    if not patch.is_plain or (original.settings.export_onnx and not source.has_runtime):
        from ...files.onnx.exporting import export

        written = export(source, deployed, original.example, folder, decoupled=not patch.is_plain)
        files.append(replace(original, file=written))
        findings += check_written(files[-1], deployed, splits, exactly=False)
        if source.export_units:
            findings += Findings(notes=[f"The file {written.name} {source.export_units}."])

    terms = {
        "margin": margin,
        "winner": "smallest" if original.settings.smallest_wins else "largest",
        "before_relu": network.ends_in_relu,
        **({"threshold": original.settings.threshold} if original.settings.threshold else {}),
    }
    replace(patch, proof={**patch.proof, **terms}).save(folder / "patch.safetensors")
    return Export(files[0], files[0] if patch.is_plain else repaired, findings)


def check_written(written: FileEvaluator, deployed: nn.Module | None, splits: Splits, *, exactly: bool) -> Findings:
    """Raise `ExportFailed` unless a written file passes. Without `exactly`, segments and polygons are only sampled."""
    notes = written.require(splits.repair)
    name, runner = written.file.name, "in onnxruntime" if written.file.has_runtime else "when read back"
    for part in splits.repair:
        right = written.results(part).right if exactly or part.kind == "points" else written.sampled(part)
        if not right.all():
            names = listed([part.names[index] for index in (~right).nonzero()[:, 0].tolist()])
            raise ExportFailed(f"{runner}, {name} gets {names} wrong. Raise repair.margin to absorb rounding.")
    # The module of a quantised file leaves out the rounding, so the two may well differ.
    is_graph = written.file.has_runtime and not written.file.is_quantized
    if is_graph and deployed is not None and not _agrees(written.file, deployed, splits, written.example):
        raise ExportFailed(
            f"{runner}, {name} differs from the repaired model by over {_EXPORT_TOLERANCE:.0%} of its outputs."
        )
    proved = [qualified(_claim(written.file, runner, splits, exactly=exactly), notes)] if splits.repair else []
    return Findings(proved=proved, notes=notes)


def _claim(file: ModelFile, runner: str, splits: Splits, *, exactly: bool) -> str:
    name = file.name
    answer = "values within the tolerance" if splits.repair[0].meaning == "regression" else "the right label"
    if all(part.kind == "points" for part in splits.repair):
        return f"The file {name} gives {answer} on the whole repair set {runner}."
    if exactly:
        sampled = ", and at the corners and sampled points in onnxruntime" * file.has_runtime
        return f"The file {name} gives {answer} on the whole repair set when read back{sampled}."
    return f"The file {name} gives {answer} at the corners and at sampled points of the repair set {runner}."


def _agrees(graph: ModelFile, deployed: nn.Module, splits: Splits, example: Batch) -> bool:
    """Whether the graph computes what the module does. Other formats are read back into the same code as before."""
    parts = filter(None, (*splits.repair[:1], splits.drawdown or splits.reference))
    probes = [part.head(_COMPARED) for part in parts] or [example]
    with exact_eval_mode():
        expected = [main_output(call(deployed, to_model(deployed, inputs))) for inputs in probes]
    actual = [graph.run(inputs) for inputs in probes]
    return all(
        ours.numel() == theirs.numel() and agree(ours.to(theirs).reshape(theirs.shape), theirs, _EXPORT_TOLERANCE)
        for ours, theirs in zip(expected, actual, strict=True)
    )
