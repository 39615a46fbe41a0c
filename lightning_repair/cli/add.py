"""`mode=add`: put the cases of some data files into a suite. Only a VNN-LIB property needs a model."""

from functools import partial
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from ..errors import RepairError, listed
from ..files.classes import read_classes
from ..files.data.options import GEOMETRY, SCALING
from ..files.models.loading import open_models
from ..spec.boxes import Boxes
from ..spec.clauses import Avoid
from ..suite.importing import add_files
from ..suite.suite import Suite
from .console import Exit, show, show_understood
from .settings import RepairSettings, as_paths, class_names, data_options, model_options

_NOT_ADDED = ("ordinary", "reference", "similar", "patch", "baseline", "output")


def run(config: DictConfig) -> Exit:
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    if given := [key for key in _NOT_ADDED if values[key]]:
        raise RepairError(f"{given[0]}= has no effect with mode=add. Leave it out.")
    paths = [path for key in ("failures", "keep", "property") for path in as_paths(values[key])]
    if not values["suite"] or not paths:
        raise RepairError("mode=add needs the suite and the new cases. Give suite=FOLDER and failures=FILE.")
    options = data_options(values["data"])
    if preprocessing := options.given(*SCALING, *GEOMETRY, "white", "apply_to"):
        raise RepairError(f"A suite stores inputs as they are. Give {preprocessing[0]} when you verify or repair.")
    classes = values["classes"] and read_classes(class_names(values["classes"]), options.encoding)
    suite = Suite(Path(str(values["suite"])).expanduser(), classes=classes or None)
    tags = values["tags"] if isinstance(values["tags"], list) else [values["tags"]]
    note = None if values["note"] is None else str(values["note"])
    reader = None if OmegaConf.is_missing(config.model, "path") else partial(_read_property, values)
    new, known, facts = add_files(suite, paths, options, tags=list(map(str, tags)), note=note, read_property=reader)
    show_understood({", ".join(map(str, paths)): "; ".join(dict.fromkeys(facts)) or "labelled inputs"})
    added = f"Added {len(new):,} case{'s' * (len(new) != 1)}" + f": {listed(new)}" * bool(new)
    repeated = f" {known:,} {'was' if known == 1 else 'were'} there already." * bool(known)
    show(f"{added}.{repeated} The suite '{suite.path}' now has {len(suite):,}.")
    return Exit.SUCCESS


def _read_property(values: dict[str, Any], path: Path) -> Boxes:
    from .tasks.properties import read_property

    (file,) = open_models([str(values["model"]["path"])], model_options(values["model"]))
    boxes = read_property(path, file, RepairSettings.read(values["repair"]).property_margin)
    if isinstance(boxes.requirement, Avoid) and boxes.requirement.on_scores:
        raise RepairError(f"A suite cannot store the order of a softmax's outputs in '{path}'. Give it with each run.")
    return boxes
