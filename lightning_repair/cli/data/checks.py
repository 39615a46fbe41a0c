"""Signs that the data is not what the model was trained on, which mostly means wrong preprocessing."""

import torch
from torch import Tensor

from ...files.data.examples import Examples
from ..tasks.evaluator import FileEvaluator
from .splits import Sets

_LOW_ACCURACY = 0.5
_LOW_SKILL = 0.25  # the share of the way from chance to perfection, as in Cohen's kappa and R²
_TELLING_COUNT = 10  # of inputs outside the commonest class, or of values, below which a share means little
_NARROWER = 4  # fog narrows an image's range about threefold, and a missing normalisation 4.7-fold
_INPUTS_COMPARED = 256
_CHECK = "Check the preprocessing"


def data_warnings(model: FileEvaluator, sets: Sets) -> list[str]:
    """`model` has the model before any repair."""
    labelled = next((part for part in (sets.drawdown, sets.reference) if part and part.labels is not None), None)
    found = [_near_chance(model, labelled)] if labelled else []
    if ordinary := max(filter(None, (sets.drawdown, sets.reference)), key=len, default=None):
        found += [_far_apart(part, ordinary) for part in sets.repair]
    return list(filter(None, found))


def _near_chance(model: FileEvaluator, ordinary: Examples) -> str | None:
    results, labels = model.results(ordinary), ordinary.labels
    assert labels is not None
    accuracy = float(results.right.double().mean())
    start = f"The original model gets only {accuracy:.0%} of the ordinary data right"
    if ordinary.kind != "points" or (ordinary.meaning == "classes" and labels.ndim > 1):
        return f"{start}. {_CHECK}, the class numbers and model.winner." if accuracy < _LOW_ACCURACY else None
    outputs = model.known[ordinary].double()
    if ordinary.meaning == "regression":
        error, spread = ((labels - guess).square().nanmean() for guess in (outputs, labels.nanmean(0)))
        if accuracy >= _LOW_ACCURACY or error < (1 - _LOW_SKILL) * spread:
            return None
        return f"{start}, and is near chance: the targets' mean does about as well. {_CHECK} and the targets' units."
    if ordinary.meaning == "multilabel":
        said, wanted = (outputs > 0.5 * model.ends_in_sigmoid).double(), labels.double().where(labels >= 0, torch.nan)
        agreement = 1 - float((said - wanted).abs().nanmean())
        chance = 1 - float((said.mean(0) - wanted).abs().nanmean())
        if len(labels) < _TELLING_COUNT or agreement - chance >= _LOW_SKILL * (1 - chance):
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
    if len(labels) - wanted.max() < _TELLING_COUNT:
        return 1 / classes
    return float((wanted * said).sum()) / len(labels) ** 2


def _far_apart(failures: Examples, ordinary: Examples) -> str | None:
    for name, ours in (failures.named or {"": failures.inputs}).items():
        theirs = ordinary.named.get(name, ordinary.corners.flatten(0, 1))
        if ours.is_floating_point() and ours.shape[1:] == theirs.shape[1:] and len(theirs) > 1:
            ours, theirs = _spread_over(ours), _spread_over(theirs)
            if _are_unlike(ours, theirs):
                return _ranges(name or "inputs", failures, ours, ordinary, theirs)
            if (column := _stray_feature(ours, theirs)) is not None:
                feature = f"'{failures.features[column]}'" if failures.features and not name else column + 1
                values = (each.flatten(1)[:, column] for each in (ours, theirs))
                return _ranges(f"values of feature {feature}", failures, next(values), ordinary, next(values))
    return None


def _spread_over(inputs: Tensor) -> Tensor:
    return inputs[:: -(-len(inputs) // _INPUTS_COMPARED)].float()


def _are_unlike(ours: Tensor, theirs: Tensor) -> bool:
    """Whether many values are well outside the ordinary range, or all of them fill far less than one input's does."""
    low, high = theirs.aminmax()
    room = (high - low) / 4
    outside = ((ours < low - room) | (ours > high + room)).float().mean()
    if outside > 0.05 and (theirs.numel() > 10 * _TELLING_COUNT or outside > 0.5):
        return True
    if ours.numel() < _TELLING_COUNT:
        return False
    rows = theirs.flatten(1) if theirs[0].numel() > 1 else theirs.reshape(1, -1)
    lacks_centring = ours[0].squeeze().ndim > 1 and 0 <= ours.min() <= ours.max() <= 1 and theirs.median() < room / 4
    is_narrow = _NARROWER * (ours.max() - ours.min()) < (rows.amax(1) - rows.amin(1)).median()
    return bool(is_narrow or (lacks_centring and (theirs < 0).float().mean() > 0.25))


def _stray_feature(ours: Tensor, theirs: Tensor) -> int | None:
    """In a table, a column whose values mostly lie a whole range or more from the ordinary ones."""
    if ours[0].squeeze().ndim > 1 or len(theirs) < _TELLING_COUNT:
        return None
    ours, (low, high) = ours.flatten(1), theirs.flatten(1).aminmax(dim=0)
    is_far = (ours < 2 * low - high) | (ours > 2 * high - low)
    is_dense = (theirs.flatten(1) != low).float().mean(0) > 0.5  # a pixel at the border is nearly always blank
    strays = ((is_far.float().mean(0) > 0.5) & is_dense).nonzero()
    return int(strays[0]) if len(strays) else None


def _ranges(what: str, failures: Examples, ours: Tensor, ordinary: Examples, theirs: Tensor) -> str:
    return (
        f"The {what} in '{failures.source.name}' range from {ours.min():.4g} to {ours.max():.4g}, far from the "
        f"{theirs.min():.4g} to {theirs.max():.4g} in '{ordinary.source.name}'. {_CHECK} and the units of both."
    )
