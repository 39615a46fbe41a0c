"""The data of one run, split by role. An input that guides the repair is removed from the sets that measure it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from ...errors import RepairError
from ...files.classes import Classes, read_classes
from ...files.data.duplicates import copies
from ...files.data.examples import Examples, Meaning
from ...files.data.labels import fitted
from ...files.data.reader import DataReader
from ...files.data.repair_set import write_stored
from ...files.models.model_file import ModelFile
from ...spec.batches import Batch, concatenate, map_tensors, take, tensors
from ..settings import Settings

if TYPE_CHECKING:
    from ...suite.suite import Suite

SAVED_FOLDER = "repair_set"
_MAX_SAVED_BYTES = 2**28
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
    other_cases: "Suite | None" = None
    """The cases of `suite=` that `Examples` cannot express."""

    @property
    def meaning(self) -> Meaning:
        labelled = [part for _, part in self.scored] or [*filter(None, [self.reference])]
        return next((part.meaning for part in labelled), "classes")

    @property
    def scored(self) -> list[tuple[str, Examples]]:
        """The sets that the report has figures for, each with its role."""
        unseen = (("generalization", self.generalization), ("drawdown", self.drawdown))
        return [("repair", part) for part in self.repair] + [(role, part) for role, part in unseen if part]

    def fitted(self, outputs: int, *, task: str, ends_in_sigmoid: bool) -> "Splits":
        """The splits with labels for a model of this many outputs. Labels must mean the same in every file."""
        self.classes.check_count(outputs)
        if any(part.meaning in ("multilabel", "tags") for _, part in self.scored):
            task = "multilabel"

        def fit(part: Examples) -> Examples:
            return fitted(part, outputs, task=task, ends_in_sigmoid=ends_in_sigmoid)

        others = {role: getattr(self, role) for role in ("reference", "drawdown", "generalization")}
        others = {role: fit(part) for role, part in others.items() if part}
        splits = replace(self, repair=list(map(fit, self.repair)), **others)
        if odd := next((part for _, part in splits.scored if part.meaning != splits.meaning), None):
            raise RepairError(
                f"'{odd.source}' has {odd.meaning} as its labels, and '{splits.scored[0][1].source}' has "
                f"{splits.meaning}. Label them in one way, or say which with data.task=."
            )
        return splits

    def contradiction(self) -> tuple[int, int] | None:
        """Two members of the repair set, counted through its files, that share an input and allow no common class."""
        seen: dict[bytes, list[tuple[int, set[int], Examples, int]]] = {}
        first = 0
        for part in self.repair if self.meaning == "classes" else ():
            assert part.labels is not None
            for corner, digest in enumerate(part.digests()):
                label = part.labels[number := corner // part.corners.shape[1]]
                allowed = set(label.nonzero()[:, 0].tolist()) if label.ndim else {int(label)}
                for other, its_allowed, its_part, its_corner in seen.setdefault(digest, []):
                    # The digest of a single input is taken in float32, so it may hide a difference.
                    if not allowed & its_allowed and (
                        part.named or part.texts or (part.inputs[corner] == its_part.inputs[its_corner]).all()
                    ):
                        return other, first + number
                if all(allowed != entry[1] for entry in seen[digest]):
                    seen[digest].append((first + number, allowed, part, corner))
            first += len(part)
        return None

    def save_repair_set(self, folder: Path) -> str | None:
        """Store the repair set for `keep=`. If it is too large, return a note that says so."""
        if sum(part.corners.nbytes for part in self.repair) > _MAX_SAVED_BYTES:
            return (
                "The repair set is too large to store. To keep these fixes in a later run, give keep= the same files."
            )
        (folder / SAVED_FOLDER).mkdir(exist_ok=True)
        for number, part in enumerate(self.repair):
            write_stored(folder / SAVED_FOLDER / f"part-{number}.npz", part)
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


def joined(parts: Sequence[Examples]) -> Examples | None:
    """The inputs and labels of several sets of points as one set, or None if they do not fit in one batch."""
    labels = [part.labels for part in parts if part.labels is not None and part.kind == "points" and not part.named]
    layouts = {
        (part.corners.shape[1:], own.shape[1:], *part.tolerance) for part, own in zip(parts, labels, strict=False)
    }
    if len(labels) < len(parts) or len(layouts) != 1:
        return None
    return replace(parts[0], corners=torch.cat([part.corners for part in parts]), labels=torch.cat(labels))


def read_splits(settings: Settings, model: ModelFile, progress: Callable[[str], object] = lambda text: None) -> Splits:
    """Read every data file. The labels stay as the files have them until `Splits.fitted`."""
    classes = model.classes
    if settings.classes is not None:
        classes = read_classes(settings.classes, settings.data.encoding)
        model.classes.check_agrees(classes, model.name)
    suite, options = settings.open_suite() if settings.suite else None, settings.data
    tolerances = {tuple(case.expected.get("tolerance", ())) for case in suite.cases} if suite is not None else set()
    if len(tolerances) == 1 and all(tolerances) and not options.tolerance:  # The other files take the suite's.
        options = replace(options, tolerance=list(*tolerances))
    reader, files = DataReader(model, classes, options, progress), dict[str, str]()
    if isinstance(settings.classes, str):
        options.mark_used("encoding")
    earlier = _earlier_failures(settings)
    for path in (*settings.failures, *earlier, settings.ordinary, settings.reference, settings.similar):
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
    repair += [read("failures", path) for given in settings.failures for path in _stored_or_given(given)]
    repair += [read("keep", path) for path in earlier]
    ordinary = read("ordinary", settings.ordinary) if settings.ordinary else None
    similar = read("similar", settings.similar) if settings.similar else None
    reference = read("reference", settings.reference) if settings.repair.reference and settings.reference else None
    reader.finish()

    progress("looking for duplicates")
    if settings.repair.reference and ordinary and not reference:
        reference, ordinary = _split(ordinary, settings.holdout)
    guiding = [part for part in (*repair, reference) if part]
    drawdown, generalization = (_unseen(part, guiding, reader.notes) for part in (ordinary, similar))
    if (limits := settings.repair.limits) and not drawdown:
        raise RepairError(f"{limits[0]} needs held-out ordinary data, and there is none. Add ordinary=FILE.")
    return Splits(repair, reference or None, drawdown, generalization, classes, reader.notes, files, other_cases)


def _read_suite(suite: "Suite", settings: Settings, reader: DataReader) -> "tuple[list[Examples], Suite, str]":
    """The labelled examples, the other cases, and a description of both."""
    from ...suite.examples import read_suite

    parts, rest = read_suite(suite, reader)
    if rest.ids and (settings.smallest_wins or settings.threshold is not None):
        raise RepairError(
            f"model.{'winner' if settings.smallest_wins else 'threshold'} cannot be applied to cases that state their "
            f"own requirement, such as '{rest.ids[0]}'. Leave it out, and state it in the cases."
        )
    others = [f"{len(rest):,} with a requirement of their own"] * bool(rest.ids)
    return parts, rest, "; and ".join([*(part.description() for part in parts), *others])


def _stored_or_given(path: Path) -> list[Path]:
    """The files of an earlier run's repair set, if `path` is that folder or the run's, and otherwise just `path`."""
    return sorted((path / SAVED_FOLDER if _is_output(path) else path).glob("part-*.npz")) or [path]


def earlier_runs(settings: Settings) -> list[Path]:
    """The output folders in `keep=`, and that of `patch=` unless `mode=verify` is given other cases to check."""
    runs = [source for source in settings.keep if _is_output(source)]
    if settings.patch and (
        settings.mode == "repair" or not (settings.failures or settings.properties or settings.suite)
    ):
        folder = settings.patch if settings.patch.is_dir() else settings.patch.parent
        runs += [folder] if (folder / SAVED_FOLDER).is_dir() or not settings.keep else []
    return runs


def _is_output(source: Path) -> bool:
    return (source / "config.yaml").is_file() and (source / "metrics.json").is_file()


def _earlier_failures(settings: Settings) -> list[Path]:
    paths = [path for run in earlier_runs(settings) for path in _saved_in(run)]
    paths += [source for source in settings.keep if not _is_output(source)]
    paths = [path for given in paths for path in _stored_or_given(given)]
    return list({path.resolve(): path for path in paths}.values())


def _saved_in(folder: Path) -> list[Path]:
    if not any((folder / SAVED_FOLDER).glob("*")):
        raise RepairError(f"'{folder}' does not hold the inputs that its run fixed. Give their files with keep=FILE.")
    return sorted((folder / SAVED_FOLDER).glob("part-*.npz"))


def _split(ordinary: Examples, holdout: float) -> tuple[Examples, Examples]:
    """The reference and held-out sets. A hash of each input decides its side, so duplicates and later runs agree."""
    digests = ordinary.digests()[:: ordinary.corners.shape[1]]
    held = [int.from_bytes(digest[:8]) < holdout * 2**64 for digest in digests]
    reference, drawdown = ([number for number, flag in enumerate(held) if flag is side] for side in (False, True))
    return ordinary.take(reference), ordinary.take(drawdown)


def _unseen(examples: Examples | None, guiding: Sequence[Examples], notes: list[str]) -> Examples | None:
    """The examples that are in none of the `guiding` sets."""
    if not examples:
        return None
    seen = torch.zeros(examples.corners.shape[:2], dtype=torch.bool)
    for part in guiding:
        seen |= copies(examples, part).view_as(seen)
    unseen = (~seen.all(1)).nonzero()[:, 0].tolist()
    if len(unseen) == len(examples):
        return examples
    notes.append(
        f"{len(examples) - len(unseen):,} of the inputs in '{examples.source.name}' are also in the repair or "
        "reference set, so the measurements leave them out."
    )
    return examples.take(unseen) or None
