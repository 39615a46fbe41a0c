"""Two models compared on held-out data: changed predictions, a regressor's outputs, and negative flips."""

from typing import Any

import torch
from PIL import Image
from torch import Tensor

from ...errors import RepairError
from ..data.splits import Splits
from .adapter import Findings
from .evaluator import FileEvaluator

_PROBE_TEXT = "Why was my card declined at Café 42?"


def check_comparable(model: FileEvaluator, baseline: FileEvaluator) -> None:
    """Refuse a baseline that would misread the model's inputs, or whose outputs mean something else."""
    ours, theirs = model.file, baseline.file
    same_names = ours.classes.indices.keys() & theirs.classes.indices.keys()
    probes: list[list[Tensor]] = []
    if ours.tokenize and theirs.tokenize:
        batches: list[Any] = [ours.tokenize([_PROBE_TEXT], None), theirs.tokenize([_PROBE_TEXT], None)]
        probes += [[each["input_ids"][each.get("attention_mask", torch.tensor(1)) != 0].long() for each in batches]]
    if ours.preprocess and theirs.preprocess:
        image = Image.radial_gradient("L").convert("RGB")
        probes += [[ours.preprocess(image), theirs.preprocess(image)]]
    vocabularies = [file.tokenizer.get_vocab() for file in (ours, theirs) if file.tokenizer is not None]
    features = [list(file.feature_names) for file in (ours, theirs) if file.feature_names]
    differences = {
        "order of classes": any(ours.classes.indices[name] != theirs.classes.indices[name] for name in same_names),
        "features": features[:1] != features[-1:],
        "vocabulary": vocabularies[:1] != vocabularies[-1:],
        "preprocessing": not all(torch.equal(*pair) for pair in probes),
    }
    found = [what for what, differs in differences.items() if differs]
    if found or model.output_count != baseline.output_count:
        raise RepairError(
            f"{theirs.name} and {ours.name} differ in their {(found or ['number of outputs'])[0]}. "
            "Give baseline= a model that takes the same inputs and has the same outputs."
        )


def compare(splits: Splits, before: FileEvaluator, after: FileEvaluator, baseline: FileEvaluator | None) -> Findings:
    """With a `baseline` other than `before`, the negative flips against it are counted for both models."""
    held_out = splits.drawdown if splits.drawdown and splits.drawdown.kind == "points" else None
    findings = Findings()
    points = held_out or next((examples for examples in splits.repair if examples.kind == "points"), None)
    if splits.meaning == "regression" and points:
        typical, largest = movement(before.outputs_of(points), after.outputs_of(points))
        where = f"On {len(points):,} held-out inputs" if held_out else "On the repair set"
        findings += Findings(
            notes=[f"{where}, the outputs moved by {typical:.3g} (root mean square), and by at most {largest:.3g}."],
            metrics={"repair/output_change": typical} if held_out else {},
        )
    if held_out is None:
        return findings

    def differences(one: FileEvaluator, other: FileEvaluator) -> int:
        ours, theirs = (model.predictions(model.outputs_of(held_out), splits.meaning) for model in (one, other))
        return int((ours != theirs).reshape(len(held_out), -1).any(1).sum())

    if splits.meaning != "regression":
        findings += Findings(metrics={"repair/changed": differences(before, after) / len(held_out)})
    if baseline is None or baseline is before:
        return findings
    was_right = baseline.results(held_out).right
    flips = [int((was_right & ~model.results(held_out).right).sum()) for model in (before, after)]
    note = (
        f'In the table, "before" on ordinary data is {baseline.file.name}. Of {len(held_out):,} held-out inputs, the '
        f"negative flips against it went from {_change(*flips)}."
    )
    if splits.meaning != "regression":
        note += f" Differing predictions went from {_change(*(differences(baseline, m) for m in (before, after)))}."
    accuracies = [f"{float(model.results(held_out).right.double().mean()):.2%}" for model in (before, after)]
    note += f" Accuracy went from {accuracies[0]} to {accuracies[1]}."
    findings += Findings(notes=[note], metrics={"repair/regressions_before": flips[0] / len(held_out)})
    if not splits.repair and flips[1] >= max(1, flips[0]):
        warning = f"No negative flips were removed, so this is no better than {before.file.name}."
        findings += Findings(warnings=[warning])
    return findings


def movement(before: Tensor, after: Tensor) -> tuple[float, float]:
    """The root mean square and the largest of the changes in some outputs."""
    change = (after.double() - before.double()).nan_to_num(0.0)
    return float(change.square().mean().sqrt()), float(change.abs().max())


def _change(before: int, after: int) -> str:
    removed = f"{before - after:,} removed" if after <= before else f"{after - before:,} added"
    return f"{before:,} to {after:,} ({removed})"
