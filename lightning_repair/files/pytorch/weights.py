"""A file of PyTorch weights, loaded into its module as `load_from_checkpoint` or `load_state_dict` would load it."""

import copy
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from ...errors import RepairError
from ...models.calling import call, to_model
from ...models.copying import exact_eval_mode, plain_name, private_copy
from ...spec.batches import Batch, take, tensors
from ..classes import Classes
from ..data.examples import Examples
from ..models.model_file import ModelFile, with_ties
from ..opening import explained, summarise
from .checkpoints import Checkpoint, KeyPath, read_checkpoint
from .module_outputs import OnlyOutput, usual_output
from .precision import HALF_DTYPES, Rounded, dtype_name, half_precision

_WAY_OUT = "Check model.class and model.args."
_WHOLE_FILE = "."  # the value of model.key for a file that is itself the state dict
_FOR_RESUMING = ("averaging_state", "callbacks", "current_model_state")  # where Lightning keeps copies of weights


@dataclass(frozen=True)
class Architecture:
    """A module, and what is known about its inputs and outputs."""

    module: nn.Module
    sample_shape: tuple[int, ...] | None = None
    preprocess: Callable[[Image.Image], Tensor] | None = None
    classes: Classes = field(default_factory=Classes)


class WeightsFile(ModelFile):
    """A checkpoint in the module that `build` makes for it.

    `key` says which state dict, where several fit the module, and `output` which of its results has the scores.
    """

    settings = frozenset({"target", "config", "args", "key", "output"})

    def __init__(
        self,
        checkpoint: Checkpoint,
        build: Callable[[Checkpoint], Architecture],
        key: str | None = None,
        output: str | None = None,
    ) -> None:
        self.name, self.checkpoint, self._build = checkpoint.name, checkpoint, build
        architecture = build(checkpoint)
        self.sample_shape, self.preprocess = architecture.sample_shape, architecture.preprocess
        self.classes = architecture.classes
        module = self._module = _configured(architecture.module).eval()
        loaded, origins = _after_load_hook(checkpoint, module)
        self._key_path = _choose(loaded, module, key, origins)
        state = loaded.state_dicts().get(self._key_path, {})
        keys = _keys(module, state, self.name)
        renamed = module.state_dict()  # It carries the version of each submodule, without which some refuse to load.
        renamed.clear()
        renamed.update({name: state[stored] for name, stored in keys.items()})
        with explained(f"'{self.name}' does not fit {type(module).__name__}", _WAY_OUT):
            module.load_state_dict(renamed, strict=False)
        self._origins = {name: origins.get((*self._key_path, stored)) for name, stored in keys.items()}
        self.dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float32)
        self._dtypes = {name: state[stored].dtype for name, stored in keys.items() if isinstance(state[stored], Tensor)}
        self._half = half_precision(module, self._dtypes)
        if self._half is not None:
            self.precision, self.deploy = dtype_name(self._half), (Rounded(self._dtypes, self._half),)
        self._has_run = False
        self._use_output(output)

    def _use_output(self, name: str | None) -> None:
        self._output = name
        if name is not None:
            self._module.register_forward_hook(OnlyOutput(name))

    def module(self, example: Batch | None = None) -> nn.Module:
        if example is None or not tensors(example) or self._has_run:
            return self._module
        example, shapes = take(example, slice(2)), ", ".join(str(tuple(each.shape[1:])) for each in tensors(example))
        with explained(f"{type(self._module).__name__} cannot run on inputs of shape {shapes}", "Check the data."):
            if self._output is None:
                self._use_output(usual_output(self._module, example))
        if self.precision and self._half is not None:
            cast = Rounded(self._dtypes, self._half, cast=True)
            # A module that cannot run in that dtype is not deployed in it.
            with suppress(RuntimeError), exact_eval_mode():
                call(half := cast(self._module), to_model(half, example))
                self.deploy = (*self.deploy, cast)
        self._has_run = True
        return self._module

    def understood(self) -> dict[str, str]:
        rescales = getattr(self._module, "transform_input", None)
        facts = {
            "Architecture": type(self._module).__name__ + f" with transform_input={rescales}" * (rescales is not None),
            "Weights": f"those under '{_dotted(self._key_path)}'" if self._key_path else None,
            "Precision": self.precision,
            "Output": self._output,
        }
        return {name: fact for name, fact in facts.items() if fact}

    def prepare(self, examples: Examples) -> tuple[Examples, str | None]:
        has_table = any(isinstance(module, nn.Embedding | nn.EmbeddingBag) for module in self._module.modules())
        if has_table and tensors(examples.inputs)[0].dtype == torch.int64:
            self.dtype = torch.int64  # the inputs are token ids
        return examples, None

    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> "WeightsFile":
        values = {name: value for name, value in with_ties(self._module, weights).items() if name in self._origins}
        if computed := [name for name in values if self._origins[name] is None]:
            raise RepairError(
                f"The on_load_checkpoint of {type(self._module).__name__} computes '{computed[0]}', so a new value "
                "cannot be stored in the file. Choose another repair.layer, or give the loaded module's state_dict()."
            )
        is_widened = self._half is not None and not self.precision
        changes = {}
        for name, own in self._module.state_dict().items():
            if (origin := self._origins.get(name)) and name in self._dtypes:
                dtype = own.dtype if is_widened and self._dtypes[name] in HALF_DTYPES else self._dtypes[name]
                if name in values or dtype != self._dtypes[name]:
                    changes[origin] = values.get(name, own).detach().to("cpu", dtype)
        path = folder / f"repaired{self.checkpoint.suffix}"
        self.checkpoint.save(path, changes)
        written = WeightsFile(read_checkpoint(path), self._build, _dotted(self._key_path), self._output)
        written.dtype = self.dtype
        return written


def _configured(module: nn.Module) -> nn.Module:
    """The module after Lightning's `configure_model`, in which it may make its layers or compile them."""
    if callable(configure := getattr(module, "configure_model", None)) and hasattr(module, "on_load_checkpoint"):
        try:
            configure()
        except Exception as error:  # one that only shards the layers needs a Trainer, and leaves the function as it is
            name = type(module).__name__
            warnings.warn(f"{name}.configure_model fails ({summarise(error)}), so it is left out.", stacklevel=2)
    return private_copy(module) if any(name != plain_name(name) for name in module.state_dict()) else module


def _after_load_hook(checkpoint: Checkpoint, module: nn.Module) -> tuple[Checkpoint, dict[KeyPath, KeyPath]]:
    """The checkpoint as `on_load_checkpoint` leaves it, and for each tensor that it did not compute, its file's path.

    The hook may rename or replace what it is given, so it gets a copy.
    """
    stored, hook = checkpoint.tensors(), getattr(module, "on_load_checkpoint", None)
    if not checkpoint.is_lightning or hook is None or hook.__qualname__.startswith("CheckpointHooks."):
        return checkpoint, {path: path for path in stored}
    loaded = replace(checkpoint, content=copy.deepcopy(checkpoint.content))
    copies = loaded.tensors()
    paths = {id(tensor): path for path, tensor in copies.items()}
    with explained(f"{type(module).__name__}.on_load_checkpoint fails on '{checkpoint.name}'", _WAY_OUT):
        hook(loaded.content)
    origins = {}
    for path, tensor in loaded.tensors().items():
        origin = path if copies.get(path) is tensor else paths.get(id(tensor), path)
        if origin in stored and tensor.equal(stored[origin]):
            origins[path] = origin
    return loaded, origins


def _dotted(path: KeyPath) -> str:
    return ".".join(map(str, path)) or _WHOLE_FILE


def _choose(checkpoint: Checkpoint, module: nn.Module, key: str | None, origins: Mapping[KeyPath, KeyPath]) -> KeyPath:
    """The one state dict that fits the module, or else the largest, whose misfit is then reported."""
    states = checkpoint.state_dicts()
    paths = {_dotted(path): path for path in states}
    if key is not None:
        if key not in paths:
            choices = ", ".join(list(paths)[:10])
            raise RepairError(
                f"'{checkpoint.name}' has no state dict under '{key}'. Give model.key= one of: {choices}."
            )
        return paths[key]
    if checkpoint.is_lightning and "state_dict" in paths:
        # A hook that puts another entry's weights under 'state_dict' has said which are deployed.
        copies = {origin[:-1] for path, origin in origins.items() if path[0] == "state_dict" != origin[0]}
        paths = {n: path for n, path in paths.items() if path and path[0] not in _FOR_RESUMING and path not in copies}
    fitting = [name for name, path in paths.items() if _fits(module, states[path])]
    if len(fitting) > 1:
        raise RepairError(
            f"'{checkpoint.name}' holds {len(fitting)} state dicts that fit {type(module).__name__}: "
            f"{', '.join(fitting)}. Say which is deployed, as in model.key={fitting[-1]}."
        )
    return paths[fitting[0]] if fitting else max(paths.values(), key=lambda path: len(states[path]), default=())


def _fits(module: nn.Module, state: Mapping[str, Any]) -> bool:
    try:
        keys = _keys(module, state, "")
    except RepairError:
        return False
    sized = {name: own for name, own in module.named_parameters() if name in keys and not nn.parameter.is_lazy(own)}
    return all(getattr(state[keys[name]], "shape", None) == own.shape for name, own in sized.items())


def _keys(module: nn.Module, state: Mapping[str, Any], source: str) -> dict[str, str]:
    """The file's key for each of the module's names, allowing for a wrapper's prefix such as `model.`."""
    own = module.state_dict(keep_vars=True)
    stored = {plain_name(key): key for key in state if isinstance(key, str)}
    prefixes = {""} | {key.removesuffix(name) for key in stored for name in list(own)[:1] if key.endswith(f".{name}")}
    counts = {prefix: sum(prefix + name in stored for name in own) for prefix in sorted(prefixes, key=len)}
    best = [prefix for prefix, count in counts.items() if count == max(counts.values())]
    if len(best) > 1 and best[0]:
        raise RepairError(f"'{source}' holds several such networks ({', '.join(best)}). Give the outer class.")
    keys = {name: stored[best[0] + name] for name in own if best[0] + name in stored}

    loaded = {id(own[name]) for name in keys}  # safetensors keeps only one of several tied weights
    missing = [name for name in own if id(own[name]) not in loaded and not name.endswith("num_batches_tracked")]
    ours = [key for name, key in stored.items() if name.startswith(best[0]) and isinstance(state[key], Tensor)]
    unused = [key for key in ours if key not in keys.values()]
    if missing or unused:
        cause = f"it lacks {', '.join(missing[:3])}" if missing else f"there is no place for {', '.join(unused[:3])}"
        raise RepairError(f"'{source}' does not fit {type(module).__name__}: {cause}. {_WAY_OUT}")
    return keys
