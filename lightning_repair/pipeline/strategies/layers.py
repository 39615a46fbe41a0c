"""The layers to try, from the last one to all of them."""

from collections.abc import Sequence

from torch import Tensor, nn

from ...decoupling.layers import ALL, LayerChoice, layers

_ADAPTER_NAMES = ("lora", "adapter")
_MOST_RANK, _LEAST_NARROWING = 64, 4
_LARGE = 2_000_000  # weights; below this, all the layers cost little more than a few of them
_BLOCK = 4  # the last quarter of the layers is about the last stage of a convolutional network


def last_layer(model: nn.Module, names: Sequence[str]) -> LayerChoice:
    """The latest of `names`, which come latest first. One too thin to carry a repair brings those before it along."""
    count = next((place + 1 for place in range(len(names)) if not _is_thin(model, names, place)), len(names))
    return names[0] if count == 1 else list(names[:count])


def stages(model: nn.Module, names: Sequence[str]) -> list[LayerChoice]:
    """Each is wider than the one before."""
    found = [first := last_layer(model, names)]
    taken, sizes = len(first) if isinstance(first, list) else 1, layers(model)
    if sum(sizes.get(name, 0) for name in names) > _LARGE and len(names) // _BLOCK > taken:
        found.append(list(names[: len(names) // _BLOCK]))
    if len(names) > taken:
        found.append(list(names) if ALL in names else ALL)
    return found


def width(model: nn.Module, layer: LayerChoice) -> int:
    """How many inputs these layers' matrices have together, which is about how many samples they can tell apart."""
    weights = (_weight(model, name) for name in ([layer] if isinstance(layer, str) else layer or ()))
    return sum(weight[0].numel() for weight in weights if weight is not None and weight.ndim > 1)


def _is_thin(model: nn.Module, names: Sequence[str], place: int) -> bool:
    """Whether a layer has no matrix, as a normalisation has not, or is one factor of a low-rank adapter."""
    weights = [_weight(model, name) for name in names]
    if (own := weights[place]) is not None and own.ndim < 2:
        return True
    pairs = [(at, at + 1) for at in (place - 1, place) if 0 <= at < len(names) - 1]
    named = any(word in names[place].lower() for word in _ADAPTER_NAMES)
    return named or any(_are_factors(model, names[up], names[down]) for up, down in pairs)


def _are_factors(model: nn.Module, up: str, down: str) -> bool:
    second, first = _weight(model, up), _weight(model, down)
    if first is None or second is None or not first.ndim == second.ndim == 2:
        return False
    has_bias = any(name in (f"{up}.bias", f"{down}.bias") for name, _ in model.named_parameters())
    return not has_bias and second.shape[1] == len(first) <= min(_MOST_RANK, first.shape[1] // _LEAST_NARROWING)


def _weight(model: nn.Module, name: str) -> Tensor | None:
    """A layer's parameter with most axes."""
    own = [p for n, p in model.named_parameters(remove_duplicate=False) if n == name or n.startswith(f"{name}.")]
    return max(own, key=lambda weight: weight.ndim, default=None)
