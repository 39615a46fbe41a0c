"""Write the repaired model, read it back, and accept it only if that file passes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import nn

from ...core.patch import Patch
from ...files.data.examples import Examples
from ...files.models.model_file import ModelFile
from ...models.allclose import agree
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode
from ...spec.batches import Batch
from ..data.splits import Splits
from ..results import extent, qualified
from .adapter import ExportFailed, Findings, require_passing
from .evaluator import FileEvaluator

_EXPORT_TOLERANCE = 2e-2  # a fraction of the largest output, loose enough for float16
_COMPARED = 4  # inputs of each set on which a graph is compared with the module that it was written from


def write_model(
    folder: Path, original: FileEvaluator, patch: Patch, splits: Splits, margin: float
) -> tuple[FileEvaluator, Findings]:
    """Write the model's files and the patch, and check each file. Returns the first file as it is read back."""
    source, network = original.file, original.network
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
    return files[0], findings


def check_written(written: FileEvaluator, deployed: nn.Module | None, splits: Splits, *, exactly: bool) -> Findings:
    """Raise `ExportFailed` unless a written file passes. Without `exactly`, segments and polygons are only sampled."""
    file, notes = written.file, written.require(splits.repair)
    for examples in splits.repair:
        right = written.results(examples).right if exactly or examples.kind == "points" else written.sampled(examples)
        require_passing(file, [examples.names[index] for index in (~right).nonzero()[:, 0].tolist()])
    # The module of a quantised file leaves out the rounding, so the two may well differ.
    is_graph = file.has_runtime and not file.is_quantized
    if is_graph and deployed is not None and not _agrees(file, deployed, splits, written.example):
        raise ExportFailed(f"{file.name} differs from it by over {_EXPORT_TOLERANCE:.0%} of the largest output.")
    proved = [qualified(_claim(file, splits.repair, exactly=exactly), notes)] if splits.repair else []
    return Findings(proved=proved, notes=notes)


def _claim(file: ModelFile, sets: Sequence[Examples], *, exactly: bool) -> str:
    answer = "values within the tolerance" if sets[0].meaning == "regression" else "the right label"
    start, how = f"The file {file.name} gives {answer}", "in onnxruntime" if file.has_runtime else "when read back"
    if all(examples.kind == "points" for examples in sets):
        return f"{start} on the repair set's {extent(sets)} {how}."
    if exactly:
        sampled = ", and at the corners and sampled points in onnxruntime" * file.has_runtime
        return f"{start} on {extent(sets)} when read back{sampled}."
    return f"{start} at the corners and at sampled points of the repair set {how}."


def _agrees(graph: ModelFile, deployed: nn.Module, splits: Splits, example: Batch) -> bool:
    """Whether the graph computes what the module does. Other formats are read back into the same code as before."""
    sets = filter(None, (*splits.repair[:1], splits.drawdown or splits.reference))
    probes = [examples.head(_COMPARED) for examples in sets] or [example]
    with exact_eval_mode():
        expected = [main_output(call(deployed, to_model(deployed, inputs))) for inputs in probes]
    actual = [graph.run(inputs) for inputs in probes]
    return all(
        ours.numel() == theirs.numel() and agree(ours.to(theirs).reshape(theirs.shape), theirs, _EXPORT_TOLERANCE)
        for ours, theirs in zip(expected, actual, strict=True)
    )
