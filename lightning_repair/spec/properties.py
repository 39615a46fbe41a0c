"""What a specification is: properties, each a requirement on some inputs, alone, in a list or under names."""

import copy
from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeAlias, TypeGuard, runtime_checkable

import torch
from torch import Tensor

from ..errors import RepairError
from .batches import Batch, Index
from .requirements import DEFAULT_MARGIN, Requirement


@runtime_checkable
class Property(Protocol):
    """One requirement on some items: points, prompts, segments, polygons or boxes.

    Finitely many inputs are in `inputs`. Infinitely many make it a `Region`.
    """

    @property
    def requirement(self) -> Requirement: ...

    def __len__(self) -> int: ...

    def take(self, index: Index) -> Self: ...


class Region(Property, Protocol):
    """Segments, polygons or boxes."""

    @property
    def corners(self) -> Tensor: ...

    def sample(self, count: int, generator: torch.Generator, outwards: int) -> Tensor:
        """`(items, count, *input_shape)` random inputs. Above an `outwards` of 1, more of them lie near the faces."""


@runtime_checkable
class NamedSpecification(Protocol):
    """A specification whose items have names, as the cases of a `Suite` do."""

    @property
    def ids(self) -> Sequence[str]: ...

    def properties(self, margin: float = ...) -> Sequence[Property]:
        """The properties, whose items are in the order of `ids`. `margin` is for the cases that state none."""


Specification: TypeAlias = Property | NamedSpecification | Sequence[Property | NamedSpecification]


def properties_of(spec: Any, *, margin: float = DEFAULT_MARGIN) -> list[Property]:
    """The properties of a specification, in order. `margin` is for a suite's cases that state none."""
    nested = ([leaf] if isinstance(leaf, Property) else leaf.properties(margin) for leaf in _leaves(spec))
    return [prop for properties in nested for prop in properties]


def for_model(spec: Any, model: Any) -> Any:
    """The specification as it applies to this model, which decides how a suite batches its texts and names classes."""
    if isinstance(spec, list | tuple):
        return [for_model(item, model) for item in spec]
    return spec._for_model(model) if hasattr(spec, "_for_model") else spec


def names_of(spec: Any) -> list[str]:
    """What a message calls each item: its id, in quotes, or else its number."""
    names: list[str] = []
    for leaf in _leaves(spec):
        names += map(repr, range(len(names), len(names) + len(leaf)) if isinstance(leaf, Property) else leaf.ids)
    return names


def described(prop: Property) -> dict[str, Any]:
    """What a patch records about a property. A subset or a tightened requirement is named after the original."""
    requirement: Any = prop.requirement
    while hasattr(requirement, "whole"):
        requirement = requirement.whole
    return {"kind": type(prop).__name__, "requirement": type(requirement).__name__, "count": len(prop)}


def is_region(prop: Property) -> TypeGuard[Region]:
    return hasattr(type(prop), "corners")


def inputs_of(prop: Any) -> Batch:
    """A property's inputs, or the corners of its regions."""
    return prop.corners if is_region(prop) else prop.inputs


def tightened(prop: Property, by: Tensor | float = 0.0, *, least: float = 0.0) -> Property:
    """A stricter property: margins are raised, and bounds moved inwards, `by` one amount or one for each item.

    A margin also becomes at least `least`.
    """
    amounts = torch.as_tensor(by, dtype=torch.float64, device="cpu").expand(len(prop))
    stricter = copy.copy(prop)
    object.__setattr__(stricter, "requirement", prop.requirement.tightened(amounts, least))
    return stricter


def _leaves(spec: Any) -> list[Property | NamedSpecification]:
    if isinstance(spec, Property):
        return [spec]
    if isinstance(spec, NamedSpecification):
        if not spec.ids:
            raise RepairError("The suite has no cases. Add some, or check its path.")
        return [spec]
    if not isinstance(spec, list | tuple):
        raise RepairError(
            f"The specification holds a {type(spec).__name__}. "
            "Pass Points, Segments, Polygons, Boxes, Completions or a Suite, or a list of them."
        )
    if not spec:
        raise RepairError("The specification is empty. Give at least one Points, Segments, Polygons or Boxes.")
    return [leaf for item in spec for leaf in _leaves(item)]
