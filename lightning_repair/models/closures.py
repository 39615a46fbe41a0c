"""Rebind the closures, bound methods and partials inside a copied model to the copy.

`deepcopy` does not copy functions, so one that refers to a submodule would go on running the original's.
"""

import types
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

_MOST_ITEMS = 10_000  # A longer container is taken to be data, and is not searched.


def rebind_functions(memo: dict[int, Any]) -> None:
    """Rebind, in place, the functions held by every object that the `deepcopy` with this memo made."""
    rebound = _Rebinding(memo)
    for key, made in list(memo.items()):
        if key in (id(memo), id(made)):  # This is deepcopy's own list, or an object shared with the original.
            continue
        holders = [made] if isinstance(made, list | dict) else []
        if isinstance(getattr(made, "__dict__", None), dict):
            holders.append(vars(made))
        for holder in holders:
            for index, old in list(holder.items() if isinstance(holder, dict) else enumerate(holder)):
                if not isinstance(old, list | dict) and (new := rebound(old)) is not old:
                    holder[index] = new


class _Rebinding:
    """Maps a value to one that holds the copies in place of their originals, or to itself if it holds none."""

    def __init__(self, memo: dict[int, Any]) -> None:
        self._memo = memo
        self._done: dict[int, tuple[Any, Any]] = {}  # Holding the old value keeps its id unique.

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._done:
            self._done[id(value)] = value, value  # This ends the recursion if a function refers to itself.
            self._done[id(value)] = value, self._rebuilt(self._memo.get(id(value), value))
        return self._done[id(value)][1]

    def _rebuilt(self, value: Any) -> Any:
        kind = type(value)
        if kind is types.FunctionType:
            return self._function(value)
        if kind is types.MethodType and (items := self._changed([value.__func__, value.__self__])):
            return types.MethodType(*items)
        if kind is types.BuiltinMethodType and (items := self._changed([value.__self__])):
            return getattr(items[0], value.__name__)
        if kind is weakref.ref and id(value()) in self._memo:
            return weakref.ref(self._memo[id(value())])
        if kind is partial and (items := self._changed([value.func, value.args, value.keywords])):
            return partial(items[0], *items[1], **items[2])
        if kind is dict and len(value) <= _MOST_ITEMS and (items := self._changed(value.values())):
            return dict(zip(value, items, strict=True))
        if kind in (list, tuple) and len(value) <= _MOST_ITEMS and (items := self._changed(value)):
            return kind(items)
        return value

    def _changed(self, values: Iterable[Any]) -> list[Any] | None:
        """The values rebound, or None if that leaves them all as they are."""
        pairs = [(self(value), value) for value in values]
        return [new for new, _ in pairs] if any(new is not old for new, old in pairs) else None

    def _function(self, old: types.FunctionType) -> types.FunctionType:
        namespace = old.__globals__
        used = {name: namespace[name] for name in _names(old.__code__) if name in namespace}
        # Other modules' functions are library code, which knows nothing of the model.
        used = {name: v for name, v in used.items() if type(v) is not types.FunctionType or v.__globals__ is namespace}
        old_cells = old.__closure__ or ()
        cells = tuple(map(self._cell, old_cells))
        items = self._changed([used, old.__defaults__, old.__kwdefaults__])
        if items is None and all(new is cell for new, cell in zip(cells, old_cells, strict=True)):
            return old
        moved, defaults, keywords = items or (used, old.__defaults__, old.__kwdefaults__)
        new = types.FunctionType(old.__code__, namespace if moved is used else namespace | moved, None, defaults, cells)
        new.__kwdefaults__, new.__qualname__ = keywords, old.__qualname__
        vars(new).update(self(vars(old)))
        return new

    def _cell(self, old: types.CellType) -> types.CellType:
        with suppress(ValueError):  # An empty cell raises this.
            if (new := self(old.cell_contents)) is not old.cell_contents:
                return types.CellType(new)
        return old


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
