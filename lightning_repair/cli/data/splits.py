"""The data of one run, split by role. An input that guides the repair is removed from the sets that measure it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ...errors import RepairError
from ...files.classes import Classes
from ...files.data.duplicates import copies
from ...files.data.examples import Examples, Meaning
from ...files.data.labels import fitted
from ...files.data.reader import DataReader
from ...files.models.model_file import ModelFile
from ...spec.batches import Batch, concatenate, map_tensors, take, tensors
from ...suite.examples import read_suite
from ...suite.suite import Suite
from ..settings import Settings
from .case_files import case_files, is_property

_SYNTHETIC_INPUTS = 512


@dataclass(frozen=True)
class Splits:
    """The cases that must pass, the reference set that guides a repair, and the two held-out sets."""

    repair: Sequence[Examples]
    reference: Examples | None
    drawdown: Examples | None
    generalization: Examples | None
    classes: Classes
    notes: Sequence[str]
    files: Mapping[str, str]
    """How each file was read, by the argument that gave it."""
    other_cases: Suite | None
    """The cases of `suite=` that `Examples` cannot express."""

    @property
    def meaning(self) -> Meaning:
        labelled = [examples for _, examples in self.scored] or list(filter(None, [self.reference]))
        return labelled[0].meaning if labelled else "classes"

    @property
    def scored(self) -> list[tuple[str, Examples]]:
        """The sets that the report has metrics for, each with its role."""
        held_out = (("generalization", self.generalization), ("drawdown", self.drawdown))
        return [("repair", each) for each in self.repair] + [(role, each) for role, each in held_out if each]

    def fitted(self, outputs: int, *, task: str, ends_in_sigmoid: bool) -> "Splits":
        """The splits with labels for a model of this many outputs. Labels must mean the same in every file."""
        self.classes.check_count(outputs)
        if any(examples.meaning in ("multilabel", "tags") for _, examples in self.scored):
            task = "multilabel"

        def fit(examples: Examples) -> Examples:
            return fitted(examples, outputs, task=task, ends_in_sigmoid=ends_in_sigmoid)

        others = {role: getattr(self, role) for role in ("reference", "drawdown", "generalization")}
        others = {role: fit(examples) for role, examples in others.items() if examples}
        splits = replace(self, repair=list(map(fit, self.repair)), **others)
        if odd := next((each for _, each in splits.scored if each.meaning != splits.meaning), None):
            raise RepairError(
                f"'{odd.source}' has {odd.meaning} as its labels, and '{splits.scored[0][1].source}' has "
                f"{splits.meaning}. Label them in one way, or say which with data.task=."
            )
        return splits

    def contradiction(self) -> tuple[int, int] | None:
        """Two members of the repair set, counted through its files, that share an input and allow no common class."""
        seen: dict[bytes, dict[frozenset[int], int]] = {}
        first = 0
        for examples in self.repair if self.meaning == "classes" else ():
            assert examples.labels is not None
            # A single input is hashed in float32, which may hide a difference. Named ones are hashed exactly.
            exact = examples if examples.named or examples.texts else examples.with_named({"": examples.inputs})
            for corner, digest in enumerate(exact.digests()):
                label = examples.labels[number := corner // examples.corners.shape[1]]
                allowed = frozenset(label.nonzero()[:, 0].tolist() if label.ndim else [int(label)])
                for other_allowed, other in seen.setdefault(digest, {}).items():
                    if not allowed & other_allowed:
                        return other, first + number
                seen[digest].setdefault(allowed, first + number)
            first += len(examples)
        return None


def synthetic_reference(file: ModelFile, cases: Sequence[Batch]) -> Examples | None:
    """Random inputs with the statistics of the `cases`, if those are texts or real numbers."""
    from ...core.distillation.synthetic import synthetic_inputs

    layouts = [repr(map_tensors(lambda values: values.shape[1:], batch)) for batch in cases]
    alike = concatenate([batch for batch, layout in zip(cases, layouts, strict=True) if layout == layouts[0]])
    tokenizer = getattr(file.tokenize, "tokenizer", None)
    if isinstance(alike, tuple) or not (tokenizer or tensors(alike)[0].is_floating_point()):
        return None
    # The recipe reads only the size of the vocabulary from the model, and an ONNX file has no embedding module.
    stand_in = nn.Embedding(len(tokenizer), 1) if tokenizer else nn.Identity()
    batch: Any = take(synthetic_inputs(stand_in, alike), slice(_SYNTHETIC_INPUTS))
    first, named = tensors(batch)[0], batch if isinstance(batch, dict) else {}
    return Examples(Path("synthetic inputs"), "points", first[:, None], None, [""] * len(first), named=named)


def joined(sets: Sequence[Examples]) -> Examples | None:
    """The inputs and labels of several sets of points as one set, or None if they do not fit in one batch."""
    labels = [each.labels for each in sets if each.labels is not None and each.kind == "points" and not each.named]
    layouts = {(e.corners.shape[1:], own.shape[1:], *e.tolerance) for e, own in zip(sets, labels, strict=False)}
    if len(labels) < len(sets) or len(layouts) != 1:
        return None
    return replace(sets[0], corners=torch.cat([each.corners for each in sets]), labels=torch.cat(labels))


def read_splits(settings: Settings, model: ModelFile, progress: Callable[[str], object]) -> Splits:
    """Read every data file. The labels stay as the files have them until `Splits.fitted`."""
    classes, suite, options = settings.classes_for(model), settings.open_suite(), settings.data
    tolerances = {tuple(case.expected.get("tolerance", ())) for case in suite.cases} if suite else set()
    if len(tolerances) == 1 and all(tolerances) and not options.tolerance:  # The other files take the suite's.
        options = replace(options, tolerance=list(*tolerances))
    reader, files = DataReader(model, classes, options, progress), dict[str, str]()
    if isinstance(settings.classes, str):
        options.mark_used("encoding")
    cases = {path: argument for path, argument in case_files(settings).items() if not is_property(path, argument)}
    for path in (*cases, settings.ordinary, settings.reference, settings.similar):
        if path is not None and not path.exists():
            raise RepairError(f"'{path}' does not exist. Check the path.")

    def read(argument: str, path: Path) -> Examples:
        # A baseline is followed only where it is right, except by a quantised copy of it, which needs no labels.
        needs_labels = settings.baseline is not None and settings.mode == "repair" and not model.is_quantized
        examples = reader.read(path, labelled=argument != "reference" or needs_labels)
        files[f"{argument}={path}"] = examples.description()
        return examples

    repair, other_cases = list[Examples](), None
    if suite is not None:
        repair, other_cases, files[f"suite={settings.suite}"] = _read_suite(suite, settings, reader)
    repair += [read(argument, path) for path, argument in cases.items()]
    ordinary = read("ordinary", settings.ordinary) if settings.ordinary else None
    similar = read("similar", settings.similar) if settings.similar else None
    reference = read("reference", settings.reference) if settings.repair.reference and settings.reference else None
    reader.finish()

    progress("looking for duplicates")
    if settings.repair.reference and ordinary and not reference:
        reference, ordinary = split_by_hash(
            ordinary, ordinary.digests()[:: ordinary.corners.shape[1]], settings.holdout
        )
    are_seen = partial(_in_any, sets=[examples for examples in (*repair, reference) if examples])
    drawdown, generalization = (unseen(each, are_seen, reader.notes) for each in (ordinary, similar))
    if (limits := settings.repair.limits) and not drawdown:
        raise RepairError(f"{limits[0]} needs held-out ordinary data, and there is none. Add ordinary=FILE.")
    return Splits(repair, reference or None, drawdown, generalization, classes, reader.notes, files, other_cases)


def _read_suite(suite: Suite, settings: Settings, reader: DataReader) -> tuple[list[Examples], Suite, str]:
    """The labelled examples, the other cases, and a description of both."""
    sets, rest = read_suite(suite, reader)
    if rest.ids and (settings.smallest_wins or settings.threshold is not None):
        raise RepairError(
            f"model.{'winner' if settings.smallest_wins else 'threshold'} cannot be applied to cases that state their "
            f"own requirement, such as '{rest.ids[0]}'. Leave it out, and state it in the cases."
        )
    others = [f"{len(rest):,} with a requirement of their own"] * bool(rest.ids)
    return sets, rest, "; and ".join([*(examples.description() for examples in sets), *others])


def split_by_hash(ordinary: Any, digests: Iterable[bytes], holdout: float) -> tuple[Any, Any]:
    """The reference and held-out sets. A hash of each input decides its side, so duplicates and later runs agree."""
    held = [int.from_bytes(digest[:8]) < holdout * 2**64 for digest in digests]
    reference, drawdown = ([number for number, flag in enumerate(held) if flag is side] for side in (False, True))
    return ordinary.take(reference), ordinary.take(drawdown)


def _in_any(examples: Examples, sets: Sequence[Examples]) -> list[bool]:
    """For each example, whether all its corners are in these sets."""
    seen = torch.zeros(examples.corners.shape[:2], dtype=torch.bool)
    for others in sets:
        seen |= copies(examples, others).view_as(seen)
    return seen.all(1).tolist()


def unseen(data: Any, are_seen: Callable[[Any], Sequence[bool]], notes: list[str]) -> Any:
    """Examples or prompts without those that guide the repair, or None if none is left."""
    if not data or not any(seen := are_seen(data)):
        return data or None
    notes.append(
        f"{sum(seen):,} of the inputs in '{data.source.name}' are also in the repair or reference set, so the "
        "measurements leave them out."
    )
    return data.take([number for number, is_seen in enumerate(seen) if not is_seen]) or None
