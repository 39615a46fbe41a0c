"""Sanity checks for signs that the data is unlike the model's training data, mostly from wrong preprocessing."""

import torch
from torch import Tensor

from ...files.data.examples import Examples
from ..tasks.evaluator import FileEvaluator
from .splits import Splits

_LOW_ACCURACY = 0.5
_LOW_SKILL = 0.25  # A Cohen's kappa or R² below this counts as near chance.
_FEWEST_SAMPLES = 10  # A statistic of fewer samples than this is too noisy to warn of.
# A range this many times too narrow gets a warning. Fog narrows it threefold, and a missing normalisation 4.7-fold.
_NARROWER = 4
_INPUTS_COMPARED = 256
_CHECK = "Check the preprocessing"


def data_warnings(model: FileEvaluator, splits: Splits) -> list[str]:
    """The warnings on this data. `model` is the model before any repair."""
    labelled = next((each for each in (splits.drawdown, splits.reference) if each and each.labels is not None), None)
    found = [_near_chance(model, labelled)] if labelled else []
    if ordinary := max(filter(None, (splits.drawdown, splits.reference)), key=len, default=None):
        found += [_range_mismatch(failures, ordinary) for failures in splits.repair]
    return list(filter(None, found))


def _near_chance(model: FileEvaluator, ordinary: Examples) -> str | None:
    results, labels = model.results(ordinary), ordinary.labels
    assert labels is not None
    accuracy = float(results.right.double().mean())
    start = f"The original model gets only {accuracy:.0%} of the ordinary data right"
    if ordinary.kind != "points" or (ordinary.meaning == "classes" and labels.ndim > 1):
        return f"{start}. {_CHECK}, the class numbers and model.winner." if accuracy < _LOW_ACCURACY else None
    outputs = model.outputs_of(ordinary).double()
    if ordinary.meaning == "regression":
        error, spread = ((labels - guess).square().nanmean() for guess in (outputs, labels.nanmean(0)))
        if accuracy >= _LOW_ACCURACY or error < (1 - _LOW_SKILL) * spread:
            return None
        return f"{start}, and is near chance: the targets' mean does about as well. {_CHECK} and the targets' units."
    if ordinary.meaning == "multilabel":
        said = model.predictions(outputs, "multilabel").eq(1).double()
        wanted = labels.double().where(labels >= 0, torch.nan)
        agreement = 1 - float((said - wanted).abs().nanmean())
        chance = 1 - float((said.mean(0) - wanted).abs().nanmean())
        if len(labels) < _FEWEST_SAMPLES or agreement - chance >= _LOW_SKILL * (1 - chance):
            return None
        return f"{start}, and its answers are near chance. {_CHECK} and the order of the labels' columns."
    assert results.predictions is not None
    chance = _chance(labels, results.predictions, max(2, outputs.shape[1]))
    if accuracy >= _LOW_ACCURACY and accuracy - chance >= _LOW_SKILL * (1 - chance):
        return None
    return f"{start}, where chance gives {chance:.0%}. {_CHECK}, the class numbers and model.winner."


def _chance(labels: Tensor, predictions: Tensor, classes: int) -> float:
    """The accuracy of the same predictions in a random order, so that always naming the commonest class is chance."""
    wanted, said = (each[each >= 0].bincount(minlength=classes) for each in (labels, predictions))
    if len(labels) - wanted.max() < _FEWEST_SAMPLES:
        return 1 / classes
    return float((wanted * said).sum()) / len(labels) ** 2


def _range_mismatch(failures: Examples, ordinary: Examples) -> str | None:
    for name, ours in (failures.named or {"": failures.inputs}).items():
        theirs = ordinary.named.get(name, ordinary.corners.flatten(0, 1))
        if ours.is_floating_point() and ours.shape[1:] == theirs.shape[1:] and len(theirs) > 1:
            ours, theirs = _subsample(ours), _subsample(theirs)
            if _are_unlike(ours, theirs):
                return _ranges(name or "inputs", failures, ours, ordinary, theirs)
            if (column := _outlying_feature(ours, theirs)) is not None:
                feature = f"'{failures.features[column]}'" if failures.features and not name else column + 1
                values = (each.flatten(1)[:, column] for each in (ours, theirs))
                return _ranges(f"values of feature {feature}", failures, next(values), ordinary, next(values))
    return None


def _subsample(inputs: Tensor) -> Tensor:
    return inputs[:: -(-len(inputs) // _INPUTS_COMPARED)].float()


def _are_unlike(ours: Tensor, theirs: Tensor) -> bool:
    """Whether many values are well outside the ordinary range, or all of them fill far less than one input's does."""
    low, high = theirs.aminmax()
    slack = (high - low) / 4
    outside = ((ours < low - slack) | (ours > high + slack)).float().mean()
    if outside > 0.05 and (theirs.numel() > 10 * _FEWEST_SAMPLES or outside > 0.5):
        return True
    if ours.numel() < _FEWEST_SAMPLES:
        return False
    rows = theirs.flatten(1) if theirs[0].numel() > 1 else theirs.reshape(1, -1)
    lacks_centring = ours[0].squeeze().ndim > 1 and 0 <= ours.min() <= ours.max() <= 1 and theirs.median() < slack / 4
    is_narrow = _NARROWER * (ours.max() - ours.min()) < (rows.amax(1) - rows.amin(1)).median()
    return bool(is_narrow or (lacks_centring and (theirs < 0).float().mean() > 0.25))


def _outlying_feature(ours: Tensor, theirs: Tensor) -> int | None:
    """In a table, a column whose values mostly lie a whole range or more from the ordinary ones."""
    if ours[0].squeeze().ndim > 1 or len(theirs) < _FEWEST_SAMPLES:
        return None
    ours, (low, high) = ours.flatten(1), theirs.flatten(1).aminmax(dim=0)
    is_far = (ours < 2 * low - high) | (ours > 2 * high - low)
    is_dense = (theirs.flatten(1) != low).float().mean(0) > 0.5  # This excludes border pixels, which are mostly blank.
    outlying = ((is_far.float().mean(0) > 0.5) & is_dense).nonzero()
    return int(outlying[0]) if len(outlying) else None


def _ranges(what: str, failures: Examples, ours: Tensor, ordinary: Examples, theirs: Tensor) -> str:
    return (
        f"The {what} in '{failures.source.name}' range from {ours.min():.4g} to {ours.max():.4g}, far from the "
        f"{theirs.min():.4g} to {theirs.max():.4g} in '{ordinary.source.name}'. {_CHECK} and the units of both."
    )
