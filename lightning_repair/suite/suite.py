"""`Suite`: named cases in a folder, which a model is checked against and repaired to pass."""

import copy
import numbers
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import RepairError
from ..files.classes import Classes, read_classes
from ..files.opening import explained
from .arrays import matched
from .cases import Case
from .folder import SuiteFolder, gc_paused
from .report import PADDING_NOTE, SuiteReport

if TYPE_CHECKING:
    from torch import nn

    from ..core.result import Result
    from ..deadline import Progress
    from ..spec.properties import Property
    from .importing import CaseSource
    from .loading import CaseLoader


class Suite:
    """Inputs that a model must get right, each under an id, in a folder that is meant for git.

    A suite is also a specification, for `repair`, `verify` and the callbacks. It shows what is in the folder now.

    Args:
        path: The folder. The first `add` creates it.
        encode: A function from a list of raw inputs (texts, paths of files, images, rows) to the model's batch, or a
            Hugging Face tokenizer. Prompts need the tokenizer.
        classes: The class names in the order of the outputs, a mapping from names to indices, or a file of either.
            By default, a Hugging Face model's own.
    """

    def __init__(
        self, path: str | os.PathLike[str], encode: Callable[[list[Any]], Any] | None = None, classes: Any = None
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise RepairError(f"The suite's path is a {type(path).__name__}. Give a folder, and add cases with add().")
        if encode is not None and not callable(encode):
            raise RepairError(f"encode is a {type(encode).__name__}. Give a function from raw inputs to a batch.")
        self.path, self.encode = Path(path).expanduser().absolute(), encode
        classes = classes.tolist() if hasattr(classes, "tolist") else () if classes is None else classes
        self.classes = classes if isinstance(classes, Classes) else read_classes(classes or {})
        self._folder = SuiteFolder(self.path)
        self._chosen: tuple[Case, ...] | None = None
        self._tokenizer: Any = None
        self._texts_alone = False

    @property
    def cases(self) -> tuple[Case, ...]:
        return self._folder.cases() if self._chosen is None else self._chosen

    @property
    def ids(self) -> tuple[str, ...]:
        """The ids of the cases, in the order of adding."""
        return tuple(case.id for case in self.cases)

    def __len__(self) -> int:
        return len(self.cases)

    def __repr__(self) -> str:
        return f"Suite({str(self.path)!r})"

    def add(
        self,
        inputs: Any,
        expected: Any = None,
        ids: Any = None,
        tags: str | Iterable[str] = (),
        note: str | None = None,
    ) -> tuple[str, ...]:
        """Add all of these cases or, after an error, none. Returns their ids.

        Args:
            inputs: A batch, a data frame, or a list of texts, paths of files, images or rows. Without `expected`: a
                specification, a callback whose failures to add, or the path of a data file or of a run's `repair_set`.
            expected: Class indices, class names or any requirement.
            ids: A name for each case. By default, a table's `id` column or else a hash of the case, so that adding the
                same case again changes nothing.
            tags: Words for all these cases, by which reports group them.
            note: A remark for all these cases.
        """
        from .importing import CaseSource

        first = inputs[0] if isinstance(inputs, list | tuple) and inputs else inputs
        if hasattr(first, "requirement") and ids is None:  # add(specification, ids)
            expected, ids = None, expected
        source = CaseSource(self.classes, self._columns())
        source.read(inputs, expected)
        cases = source.cases
        if ids is not None:
            if len(names := _as_ids(ids)) != len(cases):
                raise RepairError(f"There are {len(names)} ids for {len(cases)} cases. Give one for each.")
            source.cases = [replace(case, id=name) for case, name in zip(cases, names, strict=True)]
        added, _ = self._store(source, tags, note, may_repeat=expected is None and ids is None)
        self._tokenizer = self._tokenizer if source.tokenizer is None else source.tokenizer
        return added

    def remove(self, ids: Any) -> None:
        """Withdraw the case with this id, or each of several. If one is unknown, none is removed."""
        names = set(_as_ids(ids))
        self._check_writable()
        if not self.path.is_dir():
            raise RepairError(f"There is no suite at '{self.path}'. Check the path.")
        with self._folder.locked():
            self._folder.remove(names)

    def subset(self, ids: Any) -> "Suite":
        """A view of these cases as they are now, in the suite's order. It cannot be added to."""
        names, view = set(_as_ids(ids)), copy.copy(self)
        view._chosen = tuple(case for case in self.cases if case.id in names)
        if missing := names - set(view.ids):
            raise RepairError(f"The suite '{self.path}' has no case '{min(missing)}'. Check the id.")
        return view

    def properties(self, margin: float = 0.05) -> "list[Property]":
        """The cases as properties, in the order of `ids`. `margin` is for the cases that state none."""
        return self._loader().properties(self._required(), margin)

    def check(self, model: Any, deploy: Any = None, *, time_limit: float | None = None) -> SuiteReport:
        """Run or prove every case. A label only has to win, unless its case states a margin.

        Args:
            model: A module. For points, any function on a batch will do.
            deploy: Formats in which the cases must pass as well: "float16", "bfloat16", a function from a module to
                its exported callable, or a list of these.
            time_limit: Seconds for proving boxes. One that is not decided by then does not pass.
        """
        from .checking import check_cases

        return check_cases(model, self._required(), self._for_model(model)._loader(), deploy, time_limit)

    def repair(
        self,
        model: "nn.Module",
        data: Any = None,
        previous: "nn.Module | None" = None,
        deploy: Any = None,
        time_limit: float | None = None,
        *,
        layer: str | Sequence[str] | None = None,
        margin: float | None = None,
        progress: "Progress" = True,
    ) -> "Result":
        """Make every case pass, with few negative flips on `data`. `model` is left as it is.

        Args:
            model: The trained model.
            data: Ordinary inputs, with or without labels. Raw ones go through `encode`.
            previous: The model now in service, against which negative flips are counted. It needs labelled data.
            deploy: As for `check`.
            time_limit: Seconds for the whole call.
            layer: The layers to change. By default they are chosen from those that are not frozen.
            margin: The logit margin of the cases that state none. By default it follows the model's scale.
            progress: Whether to show a line on stderr, or a function to call with that line.
        """
        from .data import DataEncoder
        from .repair import repair_suite

        view = self._for_model(model)
        view._chosen = self._required() if previous is None else self.cases
        if not self.path.exists():
            warnings.warn(f"There is no suite at '{self.path}', so only negative flips are repaired.", stacklevel=2)
        options = {"previous": previous, "deploy": deploy, "time_limit": time_limit, "layer": layer, "margin": margin}
        result = repair_suite(model, view, DataEncoder(view._loader(), view.cases)(data), progress=progress, **options)
        return replace(result, message=f"{result.message} {PADDING_NOTE}") if view._texts_alone else result

    def _for_model(self, model: Any) -> "Suite":
        """A view for this model: with a Hugging Face model's class names and tokenizer, and its way to batch texts."""
        view, names = copy.copy(self), getattr(getattr(model, "config", None), "id2label", None)
        if not self.classes.indices and isinstance(names, Mapping):
            view.classes = Classes.from_pairs([(str(name), int(index)) for index, name in names.items()])
        source = getattr(model, "name_or_path", None)
        if source and self._loader().tokenizer is None and any(case.kind == "prompt" for case in self.cases):
            from ..files.tokenizing import read_tokenizer

            view._tokenizer = self._tokenizer = read_tokenizer(source)
        loader = view._loader()
        loader.check_classes(model, self.cases)
        view._texts_alone = self._texts_alone or loader.depends_on_padding(model, self.cases)
        return view

    def _required(self) -> tuple[Case, ...]:
        if not (cases := self.cases):
            cause = "has no cases" if self.path.exists() else "does not exist"
            raise RepairError(f"The suite '{self.path}' {cause}. Check the path, or add cases.")
        return cases

    def _check_writable(self) -> None:
        if self._chosen is not None:
            raise RepairError("A subset of a suite cannot be changed. Use the suite itself.")

    def _columns(self) -> list[str]:
        """The columns of the first row, to which later rows are matched."""
        return next((list(case.content) for case in self.cases if case.kind == "row"), [])

    def _loader(self) -> "CaseLoader":
        from .loading import CaseLoader

        tokenizer = self.encode if hasattr(self.encode, "decode") else self._tokenizer
        return CaseLoader(self._folder, self.classes, self._columns(), self.encode, tokenizer, self._texts_alone)

    @gc_paused()
    def _store(
        self, source: "CaseSource", tags: Any, note: str | None, *, may_repeat: bool
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Store the cases, and return their ids and the new ones. With `may_repeat`, a named one may exist already."""
        self._check_writable()
        tags = (tags,) if isinstance(tags, str) else tuple(tags or ())
        if not all(isinstance(tag, str) for tag in tags) or not isinstance(note, str | None):
            raise RepairError("Tags and notes are texts. Give tags=['a', 'b'] and note='...'.")
        cases = [replace(c, tags=tuple(dict.fromkeys((*c.tags, *tags))), note=note or c.note) for c in source.cases]
        if not cases:
            raise RepairError("There is nothing to add. Check the path.")
        known = self.cases
        ids, new = self._admitted(cases, may_repeat)  # before the folder is made, so that an error leaves nothing
        with self._folder.locked():
            if self.cases is not known:
                ids, new = self._admitted(cases, may_repeat)
            if new:
                self._folder.append(new, source.writer.files)
        return ids, tuple(case.id for case in new)

    def _admitted(self, cases: Sequence[Case], may_repeat: bool) -> tuple[tuple[str, ...], list[Case]]:
        """The id of each case, and the cases that are new. One with an empty id is named by its content."""
        by_id, by_input = {case.id: case for case in self.cases}, {}  # type: ignore[var-annotated]
        for case in by_id.values():
            by_input.setdefault(case.input_key, {}).setdefault(repr(case.expectation), case)
        columns, ids, new = self._columns(), [], []
        for number, case in enumerate(cases):
            where = case.origin or f"input {number} of this call"
            if case.kind == "row":
                columns = columns or list(case.content)
                row = matched(case.content, columns, f"For the suite '{self.path}', {where}")
                case = case if list(case.content) == columns else replace(case, input=case.input | {"row": row})
            same_input = by_input.setdefault(case.input_key, {})
            same = by_id.get(case.id) if case.id else same_input.get(repr(case.expectation))
            if same and same.repeats(case) and (may_repeat or not case.id):
                ids.append(same.id)
                continue
            case = replace(case, id=case.id or case.content_id(), origin=where)
            with explained(f"The case '{case.id}' ({where}) cannot be stored", "Check its input and its labels."):
                Case.parse(case.line(), where)
            if other := by_id.get(case.id):
                raise RepairError(
                    f"Two cases have the id '{case.id}': {other.origin}, which expects {other.describe(self.classes)}, "
                    f"and {where}, which expects {case.describe(self.classes)}. Choose another id, or remove the first."
                )
            if other := next((other for other in same_input.values() if case.contradicts(other, self.classes)), None):
                raise RepairError(
                    f"The cases '{other.id}' ({other.origin}) and '{case.id}' ({where}) have the same input, but "
                    f"expect {other.describe(self.classes)} and {case.describe(self.classes)}. Correct one, or remove "
                    "the first."
                )
            by_id[case.id] = same_input[repr(case.expectation)] = case
            ids.append(case.id)
            new.append(case)
        return tuple(ids), new


def _as_ids(ids: Any) -> list[str]:
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    given = list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
    if odd := [name for name in given if not isinstance(name, str | numbers.Integral) or not str(name).strip()]:
        raise RepairError(f"{odd[0]!r} cannot be a case's id. Give a text or a whole number.")
    return list(map(str, given))
