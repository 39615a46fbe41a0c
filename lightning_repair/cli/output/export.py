"""Write the repaired model, read it back, and accept it only if that file passes."""

from dataclasses import dataclass, replace
from pathlib import Path

from torch import nn

from ...files.data.examples import Examples
from ...files.models.comparing import disagreement
from ...files.models.model_file import ModelFile
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode
from ...report import SetResults
from ...spec.batches import Batch
from ..data.splits import Sets
from ..tasks.evaluator import FileEvaluator
from .claims import some_names

_EXPORT_TOLERANCE = 2e-2  # as a share of the largest output; loose enough for float16
_TRIED = 4  # inputs of a set, on which a graph is compared with the module that it was written from


class ExportFailed(Exception):
    """A written file does not do what the repaired model does."""


@dataclass(frozen=True)
class Delivery:
    written: FileEvaluator
    exact: FileEvaluator
    """For segments and polygons. An exported graph is not converted again, so the patch speaks for a decoupled one."""
    claims: list[str]
    notes: list[str]

    def verdicts(self, examples: Examples) -> SetResults:
        return (self.written if examples.kind == "points" else self.exact).verdicts(examples)


def deliver(folder: Path, original: FileEvaluator, repaired: FileEvaluator, sets: Sets) -> Delivery:
    """Write the model's files and the patch into `folder`. Each file runs once on the repair set."""
    source, patch, network = original.file, repaired.patch, original.network
    assert patch is not None
    deployed, judges, claims, notes = network.deployed(patch), [], [], []
    if patch.is_plain:
        written = source.write(folder, {name: deployed.get_parameter(name).detach() for name in patch.deltas})
        judges.append(replace(original, file=written))
        claims.append(_check(judges[-1], deployed, sets, exactly=True))
    if not patch.is_plain or (original.settings.export_onnx and not source.has_runtime):
        from ...files.onnx.exporting import export

        written = export(source, deployed, original.example, folder, decoupled=not patch.is_plain)
        judges.append(replace(original, file=written))
        claims.append(_check(judges[-1], deployed, sets, exactly=False))
        notes += _units(source, written)

    terms = {
        "margin": original.settings.repair.margin,
        "winner": "smallest" if network.smallest_wins else "largest",
        "before_relu": network.ends_in_relu,
    }
    replace(patch, proof={**patch.proof, **terms}).save(folder / "patch.safetensors")
    return Delivery(judges[0], judges[0] if patch.is_plain else repaired, list(filter(None, claims)), notes)


def _check(written: FileEvaluator, deployed: nn.Module, sets: Sets, *, exactly: bool) -> str:
    """What can be said of a written file. Unless `exactly`, segments and polygons are only sampled."""
    name, runner = written.file.name, "in onnxruntime" if written.file.has_runtime else "when read back"
    for part in sets.repair:
        right = written.verdicts(part).right if exactly or part.kind == "points" else written.sampled(part)
        if not right.all():
            names = some_names([part.names[index] for index in (~right).nonzero()[:, 0].tolist()])
            raise ExportFailed(f"{runner}, {name} gets {names} wrong. Raise repair.margin to absorb rounding.")
    if (
        written.file.has_runtime
        and (difference := _difference(written.file, deployed, sets, written.example)) > _EXPORT_TOLERANCE
    ):
        raise ExportFailed(f"{runner}, {name} differs from the repaired model by {difference:.2g} of its outputs.")
    if not sets.repair:
        return ""
    answer = "values within the tolerance" if sets.repair[0].meaning == "regression" else "the right label"
    if all(part.kind == "points" for part in sets.repair):
        return f"The file {name} gives {answer} on the whole repair set {runner}."
    if exactly:
        sampled = ", and at the corners and sampled points in onnxruntime" * written.file.has_runtime
        return f"The file {name} gives {answer} on the whole repair set when read back{sampled}."
    return f"The file {name} gives {answer} at the corners and at sampled points of the repair set {runner}."


def _difference(graph: ModelFile, deployed: nn.Module, sets: Sets, example: Batch) -> float:
    """Weights that are read back run in the same code as before, and a graph does not."""
    trials = [part.head(_TRIED) for part in (*sets.repair[:1], sets.drawdown or sets.reference) if part] or [example]
    with exact_eval_mode():
        expected = [main_output(call(deployed, to_model(deployed, inputs))) for inputs in trials]
    return max(disagreement(graph.run(inputs), outputs) for inputs, outputs in zip(trials, expected, strict=True))


def _units(source: ModelFile, graph: ModelFile) -> list[str]:
    return [f"The file {graph.name} {source.export_units}."] if source.export_units else []
