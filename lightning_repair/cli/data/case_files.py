"""Which files hold a run's cases, and the folder `repair_set` in which a run stores its own for later ones."""

from pathlib import Path

from ...errors import RepairError
from ...suite.importing import REPAIR_SET, saved_files
from ..settings import Settings

_PARTIAL_MARK = ".needs-suite"


def case_files(settings: Settings) -> dict[Path, str]:
    """Each file of cases with the argument that gave it. An earlier run's folder stands for all of its repair set.

    The cases that `patch=` fixed are among them, unless `mode=verify` is told which to check.
    """
    arguments = {"failures": settings.failures, "property": settings.properties, "keep": settings.keep}
    given = [(path, argument) for argument, paths in arguments.items() for path in paths]
    run = settings.patch and (settings.patch if settings.patch.is_dir() else settings.patch.parent)
    is_told = settings.mode != "repair" and (settings.failures or settings.properties or settings.suite)
    if run and not is_told and ((run / REPAIR_SET).is_dir() or not settings.keep):
        given.append((run, "keep"))
    files: dict[Path, tuple[Path, str]] = {}
    for path, argument in given:
        is_partial = any((folder / _PARTIAL_MARK).exists() for folder in (path, path / REPAIR_SET))
        if is_partial and not settings.suite:
            raise RepairError(f"'{path}' does not hold every case of its run's suite. Add suite=FOLDER again.")
        is_run = path == run or ((path / "config.yaml").is_file() and (path / "metrics.json").is_file())
        if not (saved := saved_files(path)) and is_run and not is_partial:
            raise RepairError(f"'{path}' does not hold the cases that its run fixed. Give their files with keep=FILE.")
        for file in saved if saved or is_partial else [path]:
            files.setdefault(file.resolve(), (file, argument))
    return dict(files.values())


def is_property(path: Path, argument: str) -> bool:
    return argument == "property" or ".vnnlib" in path.name


def new_repair_set(output: Path, *, needs_suite: bool) -> Path:
    """Make the folder. With `needs_suite` it will lack some of the suite's cases, so `keep=` asks for the suite."""
    (folder := output / REPAIR_SET).mkdir()
    if needs_suite:
        (folder / _PARTIAL_MARK).touch()
    return folder
