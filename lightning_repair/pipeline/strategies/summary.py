"""The summary of a `ModelRepair` round: what is proved, what was measured on held-out samples, and what is left."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...core.result import Result
from ...decoupling.layers import layers_in_words
from ...errors import listed
from ...spec.properties import NamedSpecification
from ..buffers import Sample, group_by_shape, joined_labels
from ..captured import MAIN_HEAD
from ..feature_cache import Head
from ..metrics import tally
from ..outcome import Measured, listed_samples
from ..run import RepairRun
from .acceptance import Estimate, rare_class_harm
from .minibatches import Student

_FEW = 200  # On a selection split with fewer samples than this, only a gain of several points can show.
_LISTED = 10  # The number of cases that a message names.

# The label-noise model is fitted on this grid.
_TEMPERATURES = [2 ** (step / 3) for step in range(-6, 10)]
_RATES = [0.0, *(0.5 * 0.7**step for step in range(18))]
_EVIDENCE = 10.0  # The log-likelihood that a positive rate must add before any label is doubted.
_PROBABILITY = 0.9  # The least posterior probability of noise at which a label is doubted.


def proved(run: RepairRun, result: Result, suite: NamedSpecification | None, earlier: int) -> list[str]:
    """A sentence for each claim that was checked by running the result's model."""
    sentences, size = [], int(run.metrics["repair_size"])
    if result.objective:
        count = result.layer.count(", ") + 1
        where = f"{count} layers" if count > 3 else layers_in_words(result.layer)
        sentences.append(
            f"{round(run.metrics.get('efficacy', 0) * size):,} of the {size:,} "
            f"{run.context.evaluator.task.failures_name} in the repair split are fixed, by a change to {where}. "
            f"The repaired model was run on them in {result.precision} to check it."
        )
    if suite is not None:
        sentences.append(f"All {len(suite.ids):,} cases of the suite pass.")
    return sentences + [f"{earlier:,} earlier fixes hold."] * bool(earlier)


def nothing_to_gain(run: RepairRun, selection: int, veto: str | None, timed_out: bool) -> str:
    if not run.metrics["failures"]:
        return "No failures in the repair split, so the weights are unchanged."
    if not run.split.failures:
        return "None of the failures fits in max_bytes, so the weights are unchanged. Raise it."
    if timed_out:
        return "No candidate was clearly better within the time limit, so the weights are unchanged."
    if veto is not None:
        return f"Nothing to gain, so the weights are unchanged: fine-tuning raised accuracy only by worsening {veto}."
    return (
        f"Nothing to gain, so the weights are unchanged: no fine-tuned candidate was clearly better on the "
        f"{selection:,} samples of the selection split."
    ) + " So few samples can show only a large gain. Validate on more." * (selection < _FEW)


def cases_failing(ids: Sequence[str]) -> str:
    return f"{len(ids):,} of its cases fail: {listed(list(map(repr, ids)), _LISTED)}." if ids else ""


def measured(
    run: RepairRun, repaired: nn.Module, held_out: Measured | None, previous: nn.Module | None
) -> tuple[list[str], list[str]]:
    """Add the held-out metrics. Returns the lines that give them, and a warning for each head that got worse."""
    if held_out is None:
        return ["Nothing was held out, so accuracy on unseen data is unknown."], []
    metrics, counts, context = run.metrics, held_out.tally, run.context
    accuracy = f"Accuracy on {counts.total:,} unseen {held_out.task.unit}s: {held_out.accuracy_before:.2%}"
    lines, warnings = [f"{accuracy}."], []
    if repaired is not context.model:
        changes = held_out.right_after.double() - held_out.right_before.double()
        # One more flip is assumed, so that the interval is not empty where none was seen.
        interval = math.hypot(Estimate.of(changes, torch.tensor(held_out.places)).half_width, 1.96 / counts.total)
        metrics["drawdown_interval"] = interval
        original = context.model if isinstance(repaired, Head) else context.original
        students = Student(run, original), Student(run, repaired)
        before, after = (student.score(student.for_scoring(held_out.samples)) for student in students)
        old, new = before.mean_losses, after.mean_losses
        rise = Estimate.of_loss(before, after, old)
        metrics |= {"loss_before": sum(old.values()), "loss_after": sum(new.values()), "loss_interval": rise.half_width}
        name = "Validation loss" if run.captured.losses else "The usual loss for the task"
        lines = [
            f"{accuracy} before, {held_out.accuracy_after:.2%} after ({-100 * held_out.lost:+z.2f} ± "
            f"{100 * interval:.2f} points, with 95% confidence). Negative flips: {counts.broken:,}, "
            f"against {counts.after - counts.before + counts.broken:,} put right.",
            f"{name} on them: {metrics['loss_before']:.4g} before, {metrics['loss_after']:.4g} after "
            f"({rise.mean:+.2g} ± {rise.half_width:.2g}).",
        ]
        warnings = [
            f"This repair raises the held-out loss of {'the repaired output' if head == MAIN_HEAD else head} from "
            f"{old[head]:.4g} to {new[head]:.4g}."
            for head in old
            if (rise := Estimate.of_loss(before, after, [head])).mean > rise.half_width
        ]
        if harm := rare_class_harm(before, after):
            warnings.append(f"This repair lowers the held-out {harm}.")
    if previous is not None:
        was_right = context.evaluator.measure(previous, repaired, held_out.samples).right_before
        flips = [tally(was_right, right).broken for right in (held_out.right_before, held_out.right_after)]
        metrics["regressions_before"], metrics["regressions"] = (count / counts.total for count in flips)
        lines.append(f"Negative flips against the previous model: {flips[0]:,} before, {flips[1]:,} after.")
    return lines, warnings


def doubtful(run: RepairRun, model: nn.Module, samples: Sequence[Sample]) -> list[Sample]:
    """The samples whose labels are probably wrong, for a task with one class for each sample."""
    evaluator, groups = run.context.evaluator, group_by_shape(samples)
    if not evaluator.task.has_one_class or not groups:
        return []
    samples = [sample for group in groups for sample in group]
    outputs = torch.stack([result.output.flatten() for result in evaluator.results(model, samples)])
    labels = torch.cat([evaluator.task.classes(joined_labels(group))[:, 0] for group in groups])
    found = _noisy_labels(evaluator.task.logits(outputs)[:, 0], labels)
    run.metrics["doubtful_labels"] = len(found)
    return [samples[index] for index in found]


def _noisy_labels(logits: Tensor, labels: Tensor) -> list[int]:
    """The indices of the labels that are probably noise, the likeliest first. `logits` is `(samples, classes)`.

    This fits a uniform label-noise model by maximum likelihood, in which a label follows
    `(1 - rate) · softmax(logits / temperature) + rate / classes`. A model's own errors become rare as it grows
    confident, and wrong labels do not, so only these make the fitted rate positive.
    """
    # The shapes below are (rates, temperatures, samples).
    rates = torch.tensor(_RATES, dtype=torch.float64)[:, None, None]
    own = torch.stack([(logits / each).log_softmax(1).gather(1, labels[:, None])[:, 0] for each in _TEMPERATURES])
    clean, noise = own.double() + (-rates).log1p(), (rates / logits.shape[1]).log()
    likelihoods = torch.logaddexp(clean, noise).sum(2)
    if not likelihoods.max() > likelihoods[0].max() + _EVIDENCE:
        return []
    rate, temperature = divmod(int(likelihoods.argmax()), len(_TEMPERATURES))
    log_odds = (noise[rate, 0] - clean[rate, temperature]).where(logits.argmax(1) != labels, -torch.inf)
    order = log_odds.argsort(descending=True, stable=True)
    return order[log_odds[order].sigmoid() > _PROBABILITY].tolist()


def remarks(run: RepairRun, doubted: Sequence[Sample], timed_out: bool, *, changed: bool) -> list[str]:
    lines = []
    if doubted:
        lines.append(
            f"{len(doubted):,} labels look wrong, as the model is sure of another class: {listed_samples(doubted)}."
        )
    if left_out := int(run.metrics["left_out"]):
        lines.append(f"{left_out:,} more {run.context.evaluator.task.failures_name} did not fit in what is captured.")
    if timed_out:
        lines.append("Fine-tuning was stopped by time_limit, and may gain more with a higher one.")
    return lines + ["The module now holds the repair."] * (changed and run.config.apply)
