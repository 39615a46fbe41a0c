"""Put a VNN-LIB file's assertions in disjunctive normal form: boxes of inputs, each with its unsafe outputs."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, pairwise, product
from typing import NamedTuple

import numpy as np

from .syntax import Form, Malformed, shown

MAX_CASES = 100_000
MAX_NUMBERS = 1 << 24  # in the corners of all cases, and again in their output constraints

_VARIABLE = re.compile(r"[XY]_(?:0|[1-9][0-9]{0,7})")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_IGNORED = {"set-logic", "set-info", "set-option", "check-sat", "get-model", "exit"}
_SIGNS = {"<=": (1,), "<": (1,), ">=": (-1,), ">": (-1,), "=": (1, -1)}
_CONSTANT = ""
_TOO_LARGE = "Split the property into several files"

Terms = dict[str, float]
"""The coefficient of each variable, and the constant."""


class Atom(NamedTuple):
    """One inequality, `Σ coefficient · variable ≤ limit`, over one input or over outputs."""

    is_input: bool
    terms: tuple[tuple[int, float], ...]
    limit: float


Conjunction = list[Atom]


@dataclass(frozen=True)
class UnsafeRegions:
    """An output `y` is unsafe in box `i` if `a[i, r] @ y ≤ b[i, r]` for some region `r`. See `Avoid` for padding."""

    lower: np.ndarray
    upper: np.ndarray
    a: np.ndarray
    b: np.ndarray


def interpret(forms: Iterable[Form]) -> UnsafeRegions:
    declared: dict[str, int] = {}
    common: Conjunction = []
    cases: list[Conjunction] = [[]]
    line = 1
    for form in forms:
        line = form.line
        if form.head in ("declare-const", "declare-fun"):
            _declare(form, declared)
        elif form.head == "assert" and len(form.items) == 2:
            if len(found := _normal_form(form.items[1], line, declared)) == 1:
                common += found[0]
            else:
                cases = _conjoin([cases, found], line)
        elif form.head in ("declare-network", "vnnlib-version"):
            raise Malformed(line, "this is VNN-LIB 2", "Write the property in version 1, with X_0, X_1, … and Y_0, …")
        elif form.head not in _IGNORED:
            raise Malformed(
                line, f"{shown(form)} is not a command", "Use (declare-const X_0 Real) and (assert FORMULA)"
            )
    return _assembled(common, cases, declared, line)


def _declare(form: Form, declared: dict[str, int]) -> None:
    words = [item for item in form.items[1:] if isinstance(item, str) or item.items]
    if len(words) != 2 or words[1] != "Real" or not (isinstance(words[0], str) and _VARIABLE.fullmatch(words[0])):
        raise Malformed(form.line, "this declares no input or output", "Write (declare-const X_0 Real), or Y_0")
    if words[0] in declared:
        raise Malformed(form.line, f"{words[0]} is declared twice", "Remove one")
    declared[words[0]] = form.line


def _normal_form(formula: Form | str, line: int, declared: dict[str, int]) -> list[Conjunction]:
    """The formula as an `or` of `and`s."""
    if isinstance(formula, str) or formula.head not in ("and", "or", *_SIGNS):
        line = line if isinstance(formula, str) else formula.line
        raise Malformed(line, f"{shown(formula)} is not a formula", "Use and, or, and comparisons such as <=")
    head, line, operands = formula.head, formula.line, formula.items[1:]
    if len(operands) < (2 if head in _SIGNS else 1):
        raise Malformed(line, f"'{head}' has too few operands", "Complete it")
    if head in _SIGNS:
        sides = [_terms(operand, line, declared) for operand in operands]
        return [[_atom(*pair, sign, head in "<>", line) for pair in pairwise(sides) for sign in _SIGNS[head]]]
    disjunctions, count = [], 0
    for operand in operands:
        disjunctions.append(_normal_form(operand, line, declared))
        _check_size(count := count + len(disjunctions[-1]) - (head == "and"), 0, line)
    return _conjoin(disjunctions, line) if head == "and" else list(chain.from_iterable(disjunctions))


def _conjoin(disjunctions: list[list[Conjunction]], line: int) -> list[Conjunction]:
    count = 1
    for cases in disjunctions:
        _check_size(count := count * len(cases), 0, line)
    _check_size(count, sum(count // len(cases) * sum(map(len, cases)) for cases in disjunctions), line)
    return [list(chain.from_iterable(choice)) for choice in product(*disjunctions)]


def _check_size(cases: int, numbers: int, line: int) -> None:
    if cases > MAX_CASES:
        raise Malformed(line, f"the property has more than {MAX_CASES:,} cases once it is multiplied out", _TOO_LARGE)
    if numbers > MAX_NUMBERS:
        raise Malformed(line, f"the property has more than {MAX_NUMBERS:,} numbers once it is written out", _TOO_LARGE)


def _terms(term: Form | str, line: int, declared: dict[str, int]) -> Terms:
    if isinstance(term, str):
        if term in declared:
            return {term: 1.0}
        if _NUMBER.fullmatch(term):
            return {_CONSTANT: float(term)}
        raise Malformed(line, f"{shown(term)} is neither a number nor a declared variable", "Correct or declare it")
    if term.head not in ("+", "-", "*", "/") or len(term.items) < 2:
        raise Malformed(term.line, f"{shown(term)} is not a linear term", "Use +, - and multiples of variables")
    total, *rest = (_terms(item, term.line, declared) for item in term.items[1:])
    if term.head == "-" and not rest:
        return _scaled(total, -1.0)
    for other in rest:
        if term.head in "+-":
            _add(total, other, 1.0 if term.head == "+" else -1.0)
        elif set(other) == {_CONSTANT} and (term.head == "*" or other[_CONSTANT]):
            total = _scaled(total, other[_CONSTANT] if term.head == "*" else 1 / other[_CONSTANT])
        elif set(total) == {_CONSTANT} and term.head == "*":
            total = _scaled(other, total[_CONSTANT])
        else:
            raise Malformed(term.line, f"{shown(term)} is not linear", "Multiply or divide by a nonzero number only")
    return total


def _scaled(terms: Terms, factor: float) -> Terms:
    return {name: value * factor for name, value in terms.items()}


def _add(total: Terms, terms: Terms, factor: float) -> None:
    for name, value in terms.items():
        total[name] = total.get(name, 0.0) + factor * value


def _atom(left: Terms, right: Terms, sign: int, is_strict: bool, line: int) -> Atom:
    terms = _scaled(left, sign)
    _add(terms, right, -sign)
    if not all(map(math.isfinite, terms.values())):
        raise Malformed(line, "a number is too large", "Keep it within the range of float64")
    limit, kinds = -terms.pop(_CONSTANT, 0.0), {name[0] for name in terms}
    if kinds != {"Y"} and (len(terms) != 1 or not all(terms.values())):
        raise Malformed(line, "this bounds neither one input nor the outputs", "Give the inputs as boxes")
    limit = math.nextafter(limit, -math.inf) if is_strict else limit
    return Atom(kinds == {"X"}, tuple((int(name[2:]), value) for name, value in terms.items()), limit)


def _assembled(common: Conjunction, cases: list[Conjunction], declared: dict[str, int], line: int) -> UnsafeRegions:
    """Group the cases by their box. `common` is asserted in all of them."""
    inputs, outputs = (_count(kind, declared, line) for kind in "XY")
    shared, base = [atom for atom in common if not atom.is_input], np.array([[-np.inf], [np.inf]]).repeat(inputs, 1)
    _narrow(base, common)
    groups: dict[tuple[Atom, ...], list[Conjunction]] = {}
    for case in cases:
        own = [atom for atom in case if not atom.is_input]
        groups.setdefault(tuple(atom for atom in case if atom.is_input), []).append(own)
    regions, rows = max(map(len, groups.values())), len(shared) + max(map(len, chain(*groups.values())))
    _check_size(len(groups), len(groups) * max(2 * inputs, regions * rows * outputs), line)
    if not shared and not all(chain(*groups.values())):
        raise Malformed(line, "the file ends with nothing said of the outputs", "Assert which of them are unsafe")
    corners, a = np.repeat(base[None], len(groups), 0), np.zeros((len(groups), regions, rows, outputs))
    b = np.full(a.shape[:3], -np.inf)
    for box, (atoms, unsafe) in enumerate(groups.items()):
        _narrow(corners[box], atoms)
        for region, own in enumerate(unsafe):
            b[box, region] = np.inf
            for row, atom in enumerate(chain(shared, own)):
                b[box, region, row] = atom.limit
                for index, value in atom.terms:
                    a[box, region, row, index] = value
    is_empty = corners[:, 0] > corners[:, 1]
    if not (kept := ~is_empty.any(1)).any():
        name = f"X_{is_empty[0].argmax()}"
        raise Malformed(declared[name], f"the bounds on {name} leave it no value", "Swap or correct them")
    for _, side, index in np.argwhere(~np.isfinite(corners[kept]))[:1]:
        name = f"X_{index}"
        raise Malformed(declared[name], f"{name} has no {('lower', 'upper')[side]} bound", "Assert one")
    return UnsafeRegions(corners[kept, 0], corners[kept, 1], a[kept], b[kept])


def _narrow(corners: np.ndarray, atoms: Iterable[Atom]) -> None:
    for atom in atoms:
        if atom.is_input:
            ((index, value),) = atom.terms
            side, choose = (1, min) if value > 0 else (0, max)
            corners[side, index] = choose(corners[side, index], atom.limit / value)


def _count(kind: str, declared: dict[str, int], line: int) -> int:
    count = sum(name[0] == kind for name in declared)
    if missing := [name for index in range(max(1, count)) if (name := f"{kind}_{index}") not in declared]:
        raise Malformed(line, f"the file ends with {missing[0]} not declared", "Number the variables 0, 1, 2 and so on")
    return count
