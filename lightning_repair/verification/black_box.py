"""Test points on a model that can only be run, such as an export: each input alone, and all of them in batches."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate, compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import NOT_A_PROOF, RepairError
from ..models.allclose import agree
from ..models.calling import main_output
from ..models.runner import Runner
from ..spec.batches import Batch, batch_size, concatenate, map_tensors, spans, take, tensors
from .evaluator import Evaluator, scaled
from .points import CheckResult
from .properties import CompiledProperty

ALONE, BATCHED = "alone", "in a batch"
_SMALL_BATCH = 8  # Small batches have activation ranges unlike those of both one input and all inputs.
_PROBE_FACTORS = (30.0, -30.0)
_CLEARER = 20  # Where all logits are small, a reading is ruled out only if another fits this many times better.
_SAME = 1e-4  # Two runs that differ by less than this fraction of the outputs' size differ only by rounding.


def check_alone_and_batched(
    run: Callable[[Batch], Any], properties: Sequence[CompiledProperty], check_deadline: Callable[[], None]
) -> tuple[dict[CompiledProperty, CheckResult], list[str]]:
    """Check `run`, which stands for the model that these points were compiled for. Alike inputs share their batches.

    Returns:
        For each property the worst of all its runs, and notes on what limits the claim.
    """
    results = {}
    notes: list[str] = []
    for runner in dict.fromkeys(each.runner for each in properties):
        group = [each for each in properties if each.runner is runner]
        inputs = concatenate([_cast_for(runner, each.inputs) for each in group])
        batchings = _runs(run, runner, inputs, notes, check_deadline)
        if NOT_A_PROOF not in notes and _depends_on_neighbour(run, runner, inputs, check_deadline):
            notes.append(NOT_A_PROOF)
        if _ignores_padding(runner, inputs):  # Padding still changes the ranges of dynamic quantisation.
            with suppress(RepairError):  # The export may take one length only.
                batchings += _runs(lambda batch: run(_unpadded(batch)), runner, inputs, notes, check_deadline, (1,))
        labelled = any(each.on_scores for each in group)
        activations = _activations(run, runner, inputs, batchings[0][1]) if labelled else [None]
        runs = [(way, outputs, Evaluator(name)) for way, outputs in batchings for name in activations]
        ends = accumulate(len(each.source) for each in group)
        for each, end in zip(group, ends, strict=True):
            own = [(way, outputs[end - len(each.source) : end], evaluator) for way, outputs, evaluator in runs]
            results[each] = _worst_of_runs(each, own)
    return results, list(dict.fromkeys(notes))


def _worst_of_runs(prop: CompiledProperty, runs: list[tuple[str, Tensor, Evaluator]]) -> CheckResult:
    found = [evaluator.check(prop.constraints, outputs) for _, outputs, evaluator in runs]
    missed = torch.stack([~evaluation.holds for evaluation in found])
    violation = torch.stack([evaluation.violation.amax(1) for evaluation in found]).amax(0)
    result = CheckResult(violation, missed.any(0).any(1), positions=missed.any(0))
    for row in result.broken.nonzero()[:, 0].tolist():
        ways, outputs, _ = zip(*compress(runs, missed[:, row].any(1).tolist()), strict=True)
        result.failed_runs[row] = " and ".join(dict.fromkeys(ways)), outputs[0][row].reshape(prop.runner.output_shape)
    return result


def _cast_for(runner: Runner, inputs: Batch) -> Batch:
    device = tensors(runner.example)[0].device
    return map_tensors(lambda t: t.to(device, runner.dtype if t.is_floating_point() else t.dtype), inputs)


def _depends_on_neighbour(
    run: Callable[[Batch], Any], runner: Runner, inputs: Batch, check_deadline: Callable[[], None]
) -> bool:
    """Whether the first input's output changes beside a scaled copy. A single case has no other batch to show that."""
    first = take(inputs, slice(1))
    pairs = (concatenate([first, map_tensors(partial(scaled, factor), first)]) for factor in (1.0, _PROBE_FACTORS[0]))
    try:
        plain, probed = (_runs(run, runner, pair, [], check_deadline, (2,))[0][1][0] for pair in pairs)
    except RepairError:  # The export may refuse such a batch.
        return False
    return not _is_same(plain, probed)


def _is_same(first: Tensor, second: Tensor) -> bool:
    return agree(first, second, max(_SAME, 4 * torch.finfo(first.dtype).eps))


def _unpadded(batch: Any) -> Batch:
    """A tokenizer's batch without the positions that its attention mask shows to be padding in every row."""
    mask = batch["attention_mask"]
    return map_tensors(lambda t: t[:, mask.any(0)] if t.shape[:2] == mask.shape else t, batch)


def _ignores_padding(runner: Runner, inputs: Batch) -> bool:
    """Whether these are padded texts, and the model gives the shortest the same outputs without its padding."""
    mask = inputs.get("attention_mask") if isinstance(inputs, Mapping) else None
    if not isinstance(mask, Tensor) or mask.ndim != 2 or mask.all():
        return False
    shortest = take(inputs, [int(mask.count_nonzero(1).argmin())] * 2)
    try:
        padded, alone = (runner.both(batch)[1] for batch in (shortest, _unpadded(shortest)))
    except (RuntimeError, ValueError, IndexError):  # The model takes one length only.
        return False
    return padded.shape == alone.shape and agree(padded, alone, max(1e-3, 4 * torch.finfo(alone.dtype).eps))


def _runs(
    run: Callable[[Batch], Any],
    runner: Runner,
    inputs: Batch,
    notes: list[str],
    check_deadline: Callable[[], None],
    sizes: Sequence[int] = (),
) -> list[tuple[str, Tensor]]:
    """The flat outputs for each way of batching the inputs that `run` accepts."""
    count, runs, errors = batch_size(inputs), [], {}
    for size in sorted({min(count, size) for size in sizes or (1, _SMALL_BATCH, runner.chunk)}):
        way, outputs = ALONE if size == 1 else BATCHED, []
        for span in spans(count, size):
            check_deadline()
            try:
                result = run(map_tensors(torch.clone, take(inputs, span)))
            except Exception as error:  # Each runtime has exception classes of its own.
                errors[way] = error
                break
            outputs.append(_flat_output(result, span.stop - span.start, runner.output_shape))
        else:
            runs.append((way, torch.cat(outputs)))
    for way, failure in errors.items():
        text = f"The deployed model cannot run the inputs {way} ({' '.join(str(failure).split())})."
        if not runs:
            raise RepairError(f"{text} It must take the same batch of tensors as the model.") from failure
        notes.append(f"{text} That was not tested.")
    if not all(_is_same(runs[0][1], outputs) for _, outputs in runs):
        notes.append(NOT_A_PROOF)
    return runs


def _flat_output(result: Any, count: int, shape: Sequence[int]) -> Tensor:
    output = main_output(_from_numpy(result)).detach().cpu()
    fits = [size for size in output.shape if size > 1] == [size for size in (count, *shape) if size > 1]
    if not fits or not output.is_floating_point():
        raise RepairError(
            f"The deployed model returns {output.dtype} of shape {tuple(output.shape)}, but the model returns "
            f"floating-point scores of shape {(count, *shape)}. Return the same scores, dequantised."
        )
    return output.reshape(count, -1).clone()


def _from_numpy(result: Any) -> Any:
    if isinstance(result, np.ndarray | np.generic):
        return torch.from_numpy(np.array(result))
    if type(result) is dict:
        return {key: _from_numpy(value) for key, value in result.items()}
    return [_from_numpy(value) for value in result[:1]] if type(result) in (list, tuple) else result


def _activations(run: Callable[[Batch], Any], runner: Runner, inputs: Batch, outputs: Tensor) -> list[str | None]:
    """What the outputs may have been through. An export may add or drop a sigmoid, which moves the threshold.

    Near the threshold, a noisy logit looks like a probability. So the export is also run on scaled inputs, whose logits
    are far from it. If two readings still fit, the cases have to hold under both.
    """
    results_by_batch = [(*runner.both(take(inputs, slice(runner.chunk))), outputs[: runner.chunk])]
    if _in_unit_interval(outputs) and any(tensor.is_floating_point() for tensor in tensors(inputs)):
        for factor in _PROBE_FACTORS:
            probe = map_tensors(partial(scaled, factor), take(inputs, slice(_SMALL_BATCH)))
            with suppress(RepairError, RuntimeError, ValueError):  # Either model may refuse such inputs.
                results_by_batch.append((*runner.both(probe), _runs(run, runner, probe, [], lambda: None)[0][1]))
    scores, own, exported = map(torch.cat, zip(*results_by_batch, strict=True))
    scores, own = scores.cpu().float(), own.cpu().float()
    expected = {"softmax": scores.softmax(1), "sigmoid": scores.sigmoid(), None: scores, runner.output_activation: own}
    # Clamping ignores how large the logits are, which a quantised output's range cuts off.
    distances = {
        name: float((values.clamp(-1, 2) - exported.clamp(-1, 2)).abs().nan_to_num(0.0).mean())
        for name, values in expected.items()
        if name not in ("softmax", "sigmoid") or _in_unit_interval(exported)
        if name != "softmax" or scores.shape[1] > 1
    }
    best = min(distances, key=distances.__getitem__)
    if (scores.clamp(-1, 2) != scores).any():
        return [best]
    return [name for name, distance in distances.items() if distance <= _CLEARER * distances[best]]


def _in_unit_interval(outputs: Tensor) -> bool:
    return not ((outputs < -0.01) | (outputs > 1.01)).any()
