"""The composed Hydra config as validated, typed settings. Importing this loads neither PyTorch nor Lightning."""

import math
import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..errors import RepairError
from ..files.classes import Classes, read_classes
from ..files.data.options import DataOptions
from ..files.models.loading import ModelOptions
from ..files.models.model_file import ModelFile
from ..files.opening import explained
from ..files.output import check_free
from ..suite.suite import Suite
from .arguments import CHOICES, check_choice, check_known

if TYPE_CHECKING:
    import torch
    from pytorch_lightning import Callback, Trainer

T = TypeVar("T")

_HOLDOUT = 0.5  # the default in configs/data/files.yaml
_MARGIN = 0.05  # the default in configs/repair/deploy.yaml
# Settings that only the exact method reads, with their defaults.
_NOT_FOR_DISTILLATION = {"norm": "l2", "solver": "auto", "max_change": None, "reference": True}
_ONLY_IN_MODE = {"junit": "verify", "tags": "add", "note": "add"}
# Settings that take a list, for which a single value may be given.
_LISTS = (
    *("size", "mean", "std", "input_shape", "tolerance"),
    *("label_column", "text_column", "features", "ignore_columns", "arrays"),
)


@dataclass(frozen=True, kw_only=True)
class RepairSettings:
    """The `repair.*` settings. `configs/repair/deploy.yaml` describes each field."""

    layer: Any
    """None, a name or a list of names."""
    norm: str
    solver: str
    margin: float
    scales_margin: bool
    """Whether `repair.margin` is null. Distillation then chooses a margin, and otherwise `margin` is the default."""
    property_margin: float | None
    plain: Any
    """One of "auto", "true" or "false"."""
    reference: bool
    distill: bool = False
    max_change: float | None
    max_drawdown: float | None
    max_regressions: float | None = None
    time_limit: float | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "plain", str(self.plain).lower())
        for name in ("margin", "property_margin", "max_change", "time_limit"):
            value = getattr(self, name)
            if value is not None and not (value >= 0 and (value < math.inf or "margin" not in name)):
                raise RepairError(f"repair.{name} is {value}. Give a number from 0 up.")
        if isinstance(self.layer, dict):
            raise RepairError("repair.layer is a mapping. Give a name, a list such as [fc1,fc2], all or auto.")
        if self.layer is not None:  # YAML reads the layer names of a Sequential as numbers.
            names = list(map(str, self.layer)) if isinstance(self.layer, list) else str(self.layer)
            object.__setattr__(self, "layer", names)
        for name, least in (("max_drawdown", -1), ("max_regressions", 0)):
            if (value := getattr(self, name)) is not None and not least <= value <= 1:
                raise RepairError(f"repair.{name} is {value}. Give a fraction, such as 0.01 for 1%.")

    @classmethod
    def read(cls, values: Any) -> "RepairSettings":
        is_null = values["margin"] is None
        return _typed(cls, {**values, "scales_margin": is_null, **({"margin": _MARGIN} if is_null else {})}, "repair")

    @property
    def limits(self) -> list[str]:
        """The names of the limits on held-out data that are set."""
        return [f"repair.{name}" for name in ("max_drawdown", "max_regressions") if getattr(self, name) is not None]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a run on files. `configs/config.yaml` and its groups describe each field."""

    config: DictConfig
    mode: str
    output: Path | None
    model: str
    model_options: ModelOptions
    smallest_wins: bool
    threshold: float | list[float] | None
    export_onnx: bool
    suite: Path | None
    junit: Path | None
    failures: Sequence[Path]
    properties: Sequence[Path]
    keep: Sequence[Path]
    ordinary: Path | None
    reference: Path | None
    similar: Path | None
    patch: Path | None
    baseline: str | None
    classes: Any
    data: DataOptions
    holdout: float
    batch_size: int | None
    repair: RepairSettings

    @cached_property
    def trainer(self) -> "Trainer":
        """A trainer that never runs. It only names the device and the precision for PyTorch models."""
        return make_trainer(self.config)

    def open_suite(self) -> Suite | None:
        """The suite of `suite=`. One with no cases is refused, so that a mistyped path cannot pass the gate."""
        if self.suite is None:
            return None
        if not (suite := Suite(self.suite)):
            raise RepairError(f"'{self.suite}' holds no cases. Check the path, or add some with mode=add.")
        return suite

    def classes_for(self, file: ModelFile) -> Classes:
        """The class names of `classes=`, which must agree with the model's own, or else the model's."""
        if self.classes is None:
            return file.classes
        file.classes.check_agrees(classes := read_classes(self.classes, self.data.encoding), file.name)
        return classes

    @property
    def device(self) -> "torch.device":
        return self.trainer.strategy.root_device

    def on_device(self, model: "torch.nn.Module") -> "torch.nn.Module":
        """The model, or a copy of it on the trainer's accelerator."""
        from ..models.copying import private_copy

        return model if self.device.type == "cpu" else private_copy(model).to(self.device)


def read_settings(config: DictConfig) -> Settings:
    """Validate the config. It may be the `config.yaml` of an earlier release's run, which lacks the newer keys."""
    if config.get("demo", "callback") != "callback":
        raise RepairError("demo= trains a network of its own. Leave out either demo= or model=.")
    output = output_folder(config) if config.mode == "repair" or config.output is not None else None
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    model, data, repair = values["model"], values["data"], RepairSettings.read(values["repair"])
    holdout, batch_size = data.get("holdout"), data["batch_size"]
    if not isinstance(holdout, int | float) or not 0 <= holdout <= 1:
        raise RepairError(f"data.holdout is {holdout}. Give a fraction from 0 to 1, with data=files.")
    if batch_size is not None and (not isinstance(batch_size, int) or batch_size < 1):
        raise RepairError(f"data.batch_size is {batch_size}. Give a whole number from 1 up.")
    sources = ["suite", "failures", "property", "keep", "patch", *["baseline"] * (config.mode == "repair")]
    if config.mode != "layers" and not any(map(values.get, sources)):
        raise RepairError(f"There is nothing to {config.mode}. Add failures=FILE or suite=FOLDER.")
    if config.mode == "verify" and repair.limits and not (values["baseline"] or values["patch"]):
        raise RepairError(f"{repair.limits[0]} needs a model to compare with. Add baseline=FILE, the model before.")
    if config.mode == "repair":
        _refuse_unused(values, repair, holdout)
    return Settings(
        config=config,
        mode=config.mode,
        output=output,
        model=str(model["path"]),
        model_options=model_options(model),
        smallest_wins=model["winner"] == "smallest",
        export_onnx=str(model["export_onnx"]).lower() == "true",
        threshold=_threshold(model.get("threshold")),
        failures=as_paths(values["failures"]),
        properties=as_paths(values["property"]),
        keep=as_paths(values["keep"]),
        **{key: _path(values.get(key)) for key in ("suite", "junit", "ordinary", "reference", "similar", "patch")},
        baseline=values["baseline"],
        classes=class_names(values["classes"]),
        data=data_options(data),
        holdout=holdout,
        batch_size=batch_size,
        repair=repair,
    )


def model_options(values: dict[str, Any]) -> ModelOptions:
    """The `model.*` settings that say how to read the file."""
    own = {name: value for name, value in values.items() if name not in ("path", "winner", "threshold", "export_onnx")}
    return _typed(ModelOptions, {"target": own.pop("class"), **own}, "model")


def data_options(values: dict[str, Any]) -> DataOptions:
    """The `data.*` settings that say how to read the files."""
    own = {name: value for name, value in values.items() if name not in ("holdout", "batch_size")}
    return _typed(DataOptions, own, "data")


def check_config(config: DictConfig) -> None:
    """Refuse an unknown setting, a word that a setting does not take, and a setting that belongs to another mode."""
    check_known(map(str, config))
    for name in CHOICES:
        check_choice(name, OmegaConf.select(config, name, default=CHOICES[name][0]))
    for name, mode in _ONLY_IN_MODE.items():
        if config.get(name) and config.mode != mode:
            raise RepairError(f"{name}= is for mode={mode}. Leave it out, or change the mode.")


def class_names(value: Any) -> Any:
    """The value of `classes=`. A mapping with accented names arrives as text, since Hydra cannot parse it."""
    if isinstance(value, str) and re.fullmatch(r"\{.*\}", value) and not os.path.exists(value):
        pairs = (item.rpartition(":") for item in value[1:-1].split(","))
        words = {key.strip(" '\""): word.strip(" '\"") for key, _, word in pairs}
        return {key: int(word) if word.isdecimal() else word for key, word in words.items()}
    return value


def _threshold(value: Any) -> Any:
    values = value if isinstance(value, list) and value else [value]
    if value is not None and not all(isinstance(each, float) and 0 < each < 1 for each in values):
        raise RepairError(f"model.threshold is {value}. Give a probability between 0 and 1, even for logits.")
    return values[0] if len(values) == 1 else values


def _refuse_unused(values: dict[str, Any], repair: RepairSettings, holdout: float) -> None:
    """Refuse settings that a repair would ignore. `mode=verify` allows them, so that both can share a config."""
    changed = [name for name, default in _NOT_FOR_DISTILLATION.items() if getattr(repair, name) != default]
    if repair.distill and (changed := changed + ["plain"] * (repair.plain == "false")):
        raise RepairError(
            f"repair.{changed[0]} has no effect on distillation, which suite= and baseline= select. "
            "Leave it out, or add repair.distill=false."
        )
    if values["baseline"] and not repair.distill:
        raise RepairError("A repair toward baseline= is made by distillation. Set repair.distill=true.")
    if values["baseline"] and not (values["ordinary"] or values["reference"]):
        raise RepairError("baseline= needs data on which to compare the two models. Add ordinary=FILE.")
    is_split = values["ordinary"] and not values["reference"] and values["repair"]["reference"]
    if holdout != _HOLDOUT and not is_split:
        raise RepairError(
            "data.holdout has no effect here: it splits ordinary= only when that also gives the reference set. "
            "Leave it out."
        )
    if values["reference"] and not values["repair"]["reference"]:
        raise RepairError("reference= has no effect with repair.reference=false. Leave one of them out.")
    if values["repair"]["property_margin"] is not None and not values["property"]:
        raise RepairError("repair.property_margin has no effect without property=. Use repair.margin.")


def _typed(kind: type[T], values: Any, group: str) -> T:
    """`values` as the dataclass `kind`, with each field's type checked."""
    values = {key: [v] if key in _LISTS and isinstance(v, int | float | str) else v for key, v in values.items()}
    try:
        return cast(T, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(kind), values)))
    except OmegaConfBaseException as error:
        name = f"{group}.{error.full_key}" if error.full_key else group
        raise RepairError(f"{name}: {str(error).splitlines()[0].rstrip('.')}. See --help.") from error


def output_folder(config: DictConfig) -> Path:
    """The folder that was asked for, or else a new one under `outputs`, which the config then names."""
    if config.output is None:
        stamp = time.strftime("%Y-%m-%d-%H%M%S")
        names = (f"outputs/{stamp}{f'-{number}' * (number > 1)}" for number in count(1))
        config.output = next(name for name in names if not Path(name).exists())
    folder = Path(str(config.output)).expanduser()
    check_free(folder)
    return folder


def make_loggers(config: DictConfig, folder: Path) -> list[Any]:
    with explained("The logger cannot be set up", "Check logger=, and that its package is installed."):
        return [instantiate(node, save_dir=folder) for node in (config.get("logger") or {}).values()]


def make_trainer(config: DictConfig, loggers: Sequence[Any] = (), callbacks: Sequence["Callback"] = ()) -> "Trainer":
    with explained("The trainer cannot be set up", "Check the trainer.* settings."):
        trainer = instantiate(config.trainer, _partial_=True)(logger=list(loggers) or False, callbacks=list(callbacks))
    if trainer.world_size > 1:
        raise RepairError("The command runs in one process, which writes the results. Set trainer.devices=1.")
    return trainer


def _path(value: object) -> Path | None:
    return None if value is None else Path(str(value)).expanduser()


def as_paths(values: Any) -> list[Path]:
    return [Path(str(value)).expanduser() for value in (values if isinstance(values, list) else [values]) if value]
