"""`mode=add`: put the cases of some data files into a suite. No model is needed."""

from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from ..errors import RepairError, listed
from ..files.classes import read_classes
from ..files.data.options import GEOMETRY, SCALING, DataOptions
from ..suite.importing import add_files
from ..suite.suite import Suite
from .console import Exit, show, show_understood
from .settings import as_paths, class_names, typed

_NOT_ADDED = ("property", "ordinary", "reference", "similar", "patch", "baseline", "output")


def run(config: DictConfig) -> Exit:
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    if given := [key for key in _NOT_ADDED if values[key]]:
        raise RepairError(f"{given[0]}= has no effect with mode=add. Leave it out.")
    paths = as_paths(values["failures"]) + as_paths(values["keep"])
    if not values["suite"] or not paths:
        raise RepairError("mode=add needs the suite and the new cases. Give suite=FOLDER and failures=FILE.")
    data = {name: value for name, value in values["data"].items() if name not in ("holdout", "batch_size")}
    options = typed(DataOptions, data, "data")
    if preprocessing := options.given(*SCALING, *GEOMETRY, "white", "apply_to"):
        raise RepairError(f"A suite stores inputs as they are. Give {preprocessing[0]} when you verify or repair.")
    classes = values["classes"] and read_classes(class_names(values["classes"]), options.encoding)
    suite = Suite(Path(str(values["suite"])).expanduser(), classes=classes or None)
    tags = values["tags"] if isinstance(values["tags"], list) else [values["tags"]]
    note = None if values["note"] is None else str(values["note"])
    new, known, facts = add_files(suite, paths, options, tags=list(map(str, tags)), note=note)
    show_understood({f"failures={', '.join(map(str, paths))}": "; ".join(dict.fromkeys(facts)) or "labelled inputs"})
    added = f"Added {len(new):,} case{'s' * (len(new) != 1)}" + f": {listed(new)}" * bool(new)
    repeated = f" {known:,} {'was' if known == 1 else 'were'} there already." * bool(known)
    show(f"{added}.{repeated} The suite '{suite.path}' now has {len(suite):,}.")
    return Exit.SUCCESS
