"""The data of one run, by role. Nothing that shapes a repair is left in a set that measures it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from ...errors import RepairError
from ...files.classes import Classes, read_classes
from ...files.data.duplicates import copies
from ...files.data.examples import Examples, Meaning
from ...files.data.labels import fitted
from ...files.data.reader import DataReader
from ...files.data.repair_set import write_stored
from ...files.models.model_file import ModelFile
from ..settings import Settings

SAVED_FOLDER = "repair_set"
_MAX_SAVED_BYTES = 2**28


@dataclass(frozen=True)
class Sets:
    repair: Sequence[Examples]
    reference: Examples | None
    drawdown: Examples | None
    generalization: Examples | None
    classes: Classes
    notes: Sequence[str]
    files: Mapping[str, str]
    """How each file was read, by the argument that gave it."""

    @property
    def meaning(self) -> Meaning:
        return next((part.meaning for _, part in self.scored), "classes")

    @property
    def scored(self) -> list[tuple[str, Examples]]:
        unseen = (("generalization", self.generalization), ("drawdown", self.drawdown))
        return [("repair", part) for part in self.repair] + [(role, part) for role, part in unseen if part]

    def fitted(self, outputs: int, *, task: str, ends_in_sigmoid: bool) -> "Sets":
        """With labels for a model of this many outputs, which mean the same in every file."""
        self.classes.check_count(outputs)
        if any(part.meaning in ("multilabel", "tags") for _, part in self.scored):
            task = "multilabel"

        def fit(part: Examples) -> Examples:
            return fitted(part, outputs, task=task, ends_in_sigmoid=ends_in_sigmoid)

        others = {role: getattr(self, role) for role in ("reference", "drawdown", "generalization")}
        others = {role: fit(part) for role, part in others.items() if part}
        sets = replace(self, repair=list(map(fit, self.repair)), **others)
        if odd := next((part for _, part in sets.scored if part.meaning != sets.meaning), None):
            raise RepairError(
                f"'{odd.source}' has {odd.meaning} as its labels, and '{sets.scored[0][1].source}' has "
                f"{sets.meaning}. Label them in one way, or say which with data.task=."
            )
        return sets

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
        """Keep the repair set for `keep=`, or say why not."""
        if sum(part.corners.nbytes for part in self.repair) > _MAX_SAVED_BYTES:
            return (
                "The repair set is too large to store. To keep these fixes in a later run, give keep= the same files."
            )
        (folder / SAVED_FOLDER).mkdir(exist_ok=True)
        for number, part in enumerate(self.repair):
            write_stored(folder / SAVED_FOLDER / f"part-{number}.npz", part)
        return None


def read_sets(settings: Settings, model: ModelFile, progress: Callable[[str], object] = lambda text: None) -> Sets:
    """The labels are as the files have them, until `Sets.fitted`."""
    classes = model.classes
    if settings.classes is not None:
        classes = read_classes(settings.classes, settings.data.encoding)
        model.classes.check_agrees(classes, model.name)
        if isinstance(settings.classes, str):
            settings.data.mark_used("encoding")
    reader, files = DataReader(model, classes, settings.data, progress), {}
    earlier = _earlier_failures(settings)
    for path in (*settings.failures, *earlier, settings.ordinary, settings.reference, settings.similar):
        if path is not None and not path.exists():
            raise RepairError(f"'{path}' does not exist. Check the path.")

    def read(argument: str, path: Path) -> Examples:
        examples = reader.read(path, labelled=argument != "reference")
        files[f"{argument}={path}"] = examples.description()
        return examples

    repair = [read("failures", path) for path in settings.failures] + [read("keep", path) for path in earlier]
    ordinary = read("ordinary", settings.ordinary) if settings.ordinary else None
    similar = read("similar", settings.similar) if settings.similar else None
    reference = read("reference", settings.reference) if settings.repair.reference and settings.reference else None
    reader.finish()

    progress("looking for copies")
    if settings.repair.reference and ordinary and not reference:
        reference, ordinary = _split(ordinary, settings.holdout)
    shaping = [part for part in (*repair, reference) if part]
    drawdown, generalization = (_unseen(part, shaping, reader.notes) for part in (ordinary, similar))
    if settings.repair.max_drawdown is not None and not drawdown:
        raise RepairError("repair.max_drawdown needs held-out ordinary data, and there is none. Add ordinary=FILE.")
    return Sets(repair, reference or None, drawdown, generalization, classes, reader.notes, files)


def earlier_runs(settings: Settings) -> list[Path]:
    """The output folders behind `keep=`. A patch brings its own, unless verify is told what to check."""
    runs = [source for source in settings.keep if _is_output(source)]
    if settings.patch and (settings.mode == "repair" or not (settings.failures or settings.properties)):
        folder = settings.patch if settings.patch.is_dir() else settings.patch.parent
        runs += [folder] if (folder / SAVED_FOLDER).is_dir() or not settings.keep else []
    return runs


def _is_output(source: Path) -> bool:
    return (source / "config.yaml").is_file() and (source / "metrics.json").is_file()


def _earlier_failures(settings: Settings) -> list[Path]:
    paths = [path for run in earlier_runs(settings) for path in _saved_in(run)]
    paths += [source for source in settings.keep if not _is_output(source)]
    return list({path.resolve(): path for path in paths}.values())


def _saved_in(folder: Path) -> list[Path]:
    if not any((folder / SAVED_FOLDER).glob("*")):
        raise RepairError(f"'{folder}' does not hold the inputs that its run fixed. Give their files with keep=FILE.")
    return sorted((folder / SAVED_FOLDER).glob("part-*.npz"))


def _split(ordinary: Examples, holdout: float) -> tuple[Examples, Examples]:
    """The reference and drawdown sets. An input's content decides its side, so copies and later runs agree."""
    digests = ordinary.digests()[:: ordinary.corners.shape[1]]
    held = [int.from_bytes(digest[:8]) < holdout * 2**64 for digest in digests]
    reference, drawdown = ([number for number, flag in enumerate(held) if flag is side] for side in (False, True))
    return ordinary.take(reference), ordinary.take(drawdown)


def _unseen(examples: Examples | None, shaping: Sequence[Examples], notes: list[str]) -> Examples | None:
    if not examples:
        return None
    seen = torch.zeros(examples.corners.shape[:2], dtype=torch.bool)
    for part in shaping:
        seen |= copies(examples, part).view_as(seen)
    unseen = (~seen.all(1)).nonzero()[:, 0].tolist()
    if len(unseen) == len(examples):
        return examples
    notes.append(
        f"Left out of the measurements, as they are also in the repair or reference set: "
        f"{len(examples) - len(unseen):,} of the inputs in '{examples.source.name}'."
    )
    return examples.take(unseen) or None
