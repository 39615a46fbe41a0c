"""The data of one run, by role. Nothing that shapes a repair is left in a set that measures it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import RepairError
from ..files.arrays import write_arrays
from ..files.classes import Classes, read_classes
from ..files.data import DataReader
from ..files.examples import Examples
from ..files.model_file import ModelFile
from .settings import Settings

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

    @property
    def scored(self) -> list[tuple[str, Examples]]:
        unseen = (("generalization", self.generalization), ("drawdown", self.drawdown))
        return [("repair", part) for part in self.repair] + [(role, part) for role, part in unseen if part]

    def check_labels(self, outputs: int) -> None:
        self.classes.check_count(outputs)
        for _, part in self.scored:
            part.check_labels(outputs)

    def contradiction(self) -> tuple[int, int] | None:
        """Two members of the repair set, counted through its files, that share an input and allow no common class."""
        seen: dict[bytes, list[tuple[int, set[int], Examples, int]]] = {}
        first = 0
        for part in self.repair:
            assert part.labels is not None
            for corner, digest in enumerate(part.digests()):
                label = part.labels[number := corner // part.corners.shape[1]]
                allowed = set(label.nonzero()[:, 0].tolist()) if label.ndim else {int(label)}
                for other, its_allowed, its_part, its_corner in seen.setdefault(digest, []):
                    if not allowed & its_allowed and (part.inputs[corner] == its_part.inputs[its_corner]).all():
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
        (folder / SAVED_FOLDER).mkdir()
        for number, part in enumerate(self.repair):
            write_arrays(folder / SAVED_FOLDER / f"part-{number}.npz", part)
        return None


def read_sets(settings: Settings, model: ModelFile) -> Sets:
    classes = model.classes if settings.classes is None else read_classes(settings.classes, settings.data.encoding)
    reader = DataReader(model, classes, settings.data)
    paths = [*settings.failures, *_earlier_failures(settings)]
    for path in (*paths, settings.ordinary, settings.reference, settings.similar):
        if path is not None and not path.exists():
            raise RepairError(f"'{path}' does not exist. Check the path.")
    repair = [reader.read(path) for path in paths]
    ordinary, similar = (reader.read(path) if path else None for path in (settings.ordinary, settings.similar))

    reference = None
    if settings.repair.reference and settings.reference:
        reference = reader.read(settings.reference, labelled=False)
    elif settings.repair.reference and ordinary:
        reference, ordinary = _split(ordinary, settings.holdout)
    shaping = {digest for part in (*repair, reference) if part for digest in part.digests()}
    drawdown, generalization = (_unseen(part, shaping, reader.notes) for part in (ordinary, similar))
    if settings.repair.max_drawdown is not None and not drawdown:
        raise RepairError("repair.max_drawdown needs held-out ordinary data, and there is none. Add ordinary=FILE.")
    return Sets(repair, reference or None, drawdown, generalization, classes, reader.notes)


def _earlier_failures(settings: Settings) -> list[Path]:
    """The files behind `keep=`. A patch brings the repair set beside it, unless verify is told what to check."""
    paths: list[Path] = []
    for source in settings.keep:
        is_output = (source / "config.yaml").is_file() and (source / "metrics.json").is_file()
        paths += _saved_in(source) if is_output else [source]
    if settings.patch and (settings.mode == "repair" or not settings.failures):
        folder = settings.patch if settings.patch.is_dir() else settings.patch.parent
        if (folder / SAVED_FOLDER).is_dir() or not paths:
            paths += _saved_in(folder)
    return list({path.resolve(): path for path in paths}.values())


def _saved_in(folder: Path) -> list[Path]:
    if not (saved := sorted((folder / SAVED_FOLDER).glob("part-*.npz"))):
        raise RepairError(f"'{folder}' does not hold the inputs that its run fixed. Give their files with keep=FILE.")
    return saved


def _split(ordinary: Examples, holdout: float) -> tuple[Examples, Examples]:
    """The reference and drawdown sets. An input's content decides its side, so copies and later runs agree."""
    digests = ordinary.digests()[:: ordinary.corners.shape[1]]
    held = [int.from_bytes(digest[:8]) < holdout * 2**64 for digest in digests]
    reference, drawdown = ([number for number, flag in enumerate(held) if flag is side] for side in (False, True))
    return ordinary.take(reference), ordinary.take(drawdown)


def _unseen(examples: Examples | None, shaping: set[bytes], notes: list[str]) -> Examples | None:
    if not examples:
        return None
    digests, size = examples.digests(), examples.corners.shape[1]
    unseen = [n for n in range(len(examples)) if not shaping.issuperset(digests[n * size : (n + 1) * size])]
    if len(unseen) == len(examples):
        return examples
    notes.append(
        f"Left out of the measurements, as they are also in the repair or reference set: "
        f"{len(examples) - len(unseen):,} of the inputs in '{examples.source.name}'."
    )
    return examples.take(unseen) or None
