"""Give inputs the shape and type that the model takes, or say why they cannot have them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...errors import RepairError
from ..models.model_file import ModelFile
from .examples import Examples

Shape = Sequence[int | None]


def reshaped(examples: Examples, wanted: Shape | None) -> Examples:
    if wanted is None:
        return examples
    corners, given = examples.corners, tuple(examples.corners.shape[2:])
    if len(given) == 3 and not _matches(given, wanted) and sum(size in (3, 4) for size in given) == 1:
        for start, end in ((2, 0), (0, 2)):  # only the channels can be the axis of that length
            if given[start] in (3, 4) and _matches((moved := corners.movedim(start + 2, end + 2)).shape[2:], wanted):
                return replace(examples, corners=moved.contiguous()).with_facts("channel axis moved")
    values = _reshaped(examples.inputs, wanted, f"'{examples.source}' has inputs")
    return replace(examples, corners=values.unflatten(0, corners.shape[:2]))


def typed(examples: Examples, dtype: torch.dtype) -> Examples:
    corners = examples.corners
    if examples.kind == "points":
        return replace(examples, corners=_typed(corners, dtype, f"'{examples.source}'"))
    if not dtype.is_floating_point:
        raise RepairError(f"The model takes whole numbers, so '{examples.source}' cannot hold {examples.kind}.")
    # Rounding would bend a polygon out of its plane.
    return examples if corners.is_floating_point() else replace(examples, corners=corners.double())


def by_name(examples: Examples, model: ModelFile) -> Examples:
    """Fit the examples to a model with several inputs. A table's columns are split among the inputs, in order."""
    if not model.inputs:
        return examples
    named = examples.named
    if not named and (examples.features or examples.corners.ndim == 3) and examples.kind == "points":
        widths = [torch.Size([size or 1 for size in spec.shape]).numel() for spec in model.inputs.values()]
        if examples.inputs.shape[1:] == (sum(widths),):
            named = dict(zip(model.inputs, examples.inputs.split(widths, 1), strict=True))
    if named.keys() != model.inputs.keys():
        raise RepairError(
            f"The model takes {', '.join(model.inputs)}, which '{examples.source}' does not hold. "
            "Give an .npz file with an array of each name."
        )
    where = {name: f"'{name}' in '{examples.source}'" for name in named}
    return examples.with_named(
        {
            name: _typed(_reshaped(named[name], spec.shape, f"{where[name]} has inputs"), spec.dtype, where[name])
            for name, spec in model.inputs.items()
        }
    )


def check_finite(examples: Examples) -> None:
    for values in examples.named.values() or [examples.corners]:
        if not values.sum().isfinite() and not (finite := values.reshape(len(values), -1).isfinite().all(1)).all():
            name = examples.names[int(finite.int().argmin())]
            raise RepairError(f"'{name}' in '{examples.source}' holds NaN, infinity or too large a number. Remove it.")


def _reshaped(values: Tensor, wanted: Shape, what: str) -> Tensor:
    given = tuple(values.shape[1:])
    if (shape := _fitting_shape(given, wanted)) is None:
        is_rotated = len(given) == 3 and any(_matches(given[n:] + given[:n], wanted) for n in (1, 2))
        raise RepairError(
            f"{what} of shape {given}, but the model takes {str(tuple(wanted)).replace('None', 'any')}. "
            + ("Move the channel axis." if is_rotated else "Check that they belong together, batch first.")
        )
    return values.reshape(len(values), *shape)


def _typed(values: Tensor, dtype: torch.dtype, where: str) -> Tensor:
    if dtype.is_floating_point or values.dtype == dtype:
        return values.to(dtype)
    whole = values.double().round()
    if (values.double() - whole).abs().max() > 1e-3:
        raise RepairError(f"{where} has fractions, but the model takes {dtype}. Give whole numbers.")
    if not torch.equal(whole.to(dtype).double(), whole):
        raise RepairError(f"{where} has values that do not fit the model's {dtype} input. Convert them.")
    return whole.to(dtype)


def _matches(given: Sequence[int], wanted: Shape) -> bool:
    return len(given) == len(wanted) and all(want in (None, size) for size, want in zip(given, wanted, strict=True))


def _fitting_shape(given: tuple[int, ...], wanted: Shape) -> tuple[int, ...] | None:
    """The shape to reshape to, or None. Axes of length 1 may differ and either side may be flat, but none is moved."""
    if _matches(given, wanted):
        return given
    if None in wanted:
        return next((shape for shape in ((1, *given), (*given, 1)) if _matches(shape, wanted)), None)
    shape = torch.Size([size or 0 for size in wanted])
    have, want = ([size for size in sizes if size != 1] for sizes in (given, shape))
    fits = torch.Size(given).numel() == shape.numel() and (have == want or min(len(have), len(want)) <= 1)
    return tuple(shape) if fits else None
