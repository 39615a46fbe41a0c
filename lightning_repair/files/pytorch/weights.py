"""A checkpoint's state dict in the module that it belongs in."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from ...errors import RepairError
from ...spec.batches import Batch, take, tensors
from ..classes import Classes
from ..data.examples import Examples
from ..models.model_file import ModelFile, with_ties
from ..opening import explained
from .checkpoints import Checkpoint, Place, read_checkpoint
from .module_outputs import OnlyOutput, usual_output

_WAY_OUT = "Check model.class and model.args."
_WHOLE_FILE = "."  # as model.key
_FOR_RESUMING = ("averaging_state", "callbacks", "current_model_state")  # where Lightning keeps copies of weights


@dataclass(frozen=True)
class Architecture:
    """A module, and what is known about its inputs and outputs."""

    module: nn.Module
    sample_shape: tuple[int, ...] | None = None
    preprocess: Callable[[Image.Image], Tensor] | None = None
    classes: Classes | None = None


class WeightsFile(ModelFile):
    """`key` says which state dict, where several fit the module, and `output` which of its results has the scores."""

    settings = frozenset({"target", "config", "args", "key", "output"})

    def __init__(
        self, checkpoint: Checkpoint, architecture: Architecture, key: str | None = None, output: str | None = None
    ) -> None:
        self.name, self.checkpoint, self.architecture = checkpoint.name, checkpoint, architecture
        self.sample_shape, self.preprocess = architecture.sample_shape, architecture.preprocess
        self.classes = architecture.classes or Classes()
        module = self._module = architecture.module.eval()
        self._place = _choose(checkpoint, module, key)
        state = checkpoint.state(self._place)
        self._keys = _keys(module, state, self.name)
        with explained(f"'{self.name}' does not fit {type(module).__name__}", _WAY_OUT):
            module.load_state_dict({name: state[stored] for name, stored in self._keys.items()}, strict=False)
        self.dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float32)
        self._output, self._is_output_known = output, output is not None
        if output is not None:
            module.register_forward_hook(OnlyOutput(output))

    def module(self, example: Batch | None = None) -> nn.Module:
        if example is not None and tensors(example) and not self._is_output_known:
            shapes = ", ".join(str(tuple(tensor.shape[1:])) for tensor in tensors(example))
            with explained(f"{type(self._module).__name__} cannot run on inputs of shape {shapes}", "Check the data."):
                self._output = usual_output(self._module, take(example, slice(2)))
            self._is_output_known = True
        return self._module

    def understood(self) -> dict[str, str]:
        weights = f"those under '{_spelled(self._place)}'" if self._place else None
        facts = {"Architecture": type(self._module).__name__, "Weights": weights, "Output": self._output}
        return {name: fact for name, fact in facts.items() if fact}

    def prepare(self, examples: Examples) -> tuple[Examples, str | None]:
        has_table = any(isinstance(module, nn.Embedding | nn.EmbeddingBag) for module in self._module.modules())
        if has_table and tensors(examples.inputs)[0].dtype == torch.int64:
            self.dtype = torch.int64  # token numbers
        return examples, None

    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> "WeightsFile":
        changes = {self._keys[n]: value for n, value in with_ties(self._module, weights).items() if n in self._keys}
        path = folder / f"repaired{self.checkpoint.suffix}"
        self.checkpoint.save(path, self._place, changes)
        written = WeightsFile(read_checkpoint(path), copy.deepcopy(self.architecture), _spelled(self._place))
        written.dtype = self.dtype
        return written


def _spelled(place: Place) -> str:
    return ".".join(map(str, place)) or _WHOLE_FILE


def _choose(checkpoint: Checkpoint, module: nn.Module, key: str | None) -> Place:
    """The one state dict that fits the module, or else the nearest, whose misfit is then reported."""
    places = {_spelled(place): place for place in checkpoint.places()}
    if key is not None:
        if key not in places:
            choices = ", ".join(list(places)[:10])
            raise RepairError(
                f"'{checkpoint.name}' has no state dict under '{key}'. Give model.key= one of: {choices}."
            )
        return places[key]
    if "pytorch-lightning_version" in checkpoint.content and "state_dict" in places:
        places = {name: place for name, place in places.items() if place and place[0] not in _FOR_RESUMING}
    fitting = [name for name, place in places.items() if _fits(module, checkpoint.state(place))]
    if len(fitting) > 1:
        raise RepairError(
            f"'{checkpoint.name}' holds {len(fitting)} state dicts that fit {type(module).__name__}: "
            f"{', '.join(fitting)}. Say which is deployed, as in model.key={fitting[-1]}."
        )
    if fitting:
        return places[fitting[0]]
    return max(places.values(), key=lambda place: len(checkpoint.state(place)), default=())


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
    stored = {key.replace("_orig_mod.", ""): key for key in state if isinstance(key, str)}
    prefixes = {""} | {key.removesuffix(name) for key in stored for name in list(own)[:1] if key.endswith(f".{name}")}
    counts = {prefix: sum(prefix + name in stored for name in own) for prefix in sorted(prefixes, key=len)}
    best = [prefix for prefix, count in counts.items() if count == max(counts.values())]
    if len(best) > 1 and best[0]:
        raise RepairError(f"'{source}' holds several such networks ({', '.join(best)}). Give the outer class.")
    keys = {name: stored[best[0] + name] for name in own if best[0] + name in stored}

    loaded = {id(own[name]) for name in keys}  # of tied weights, safetensors keeps one
    missing = [name for name in own if id(own[name]) not in loaded and not name.endswith("num_batches_tracked")]
    ours = [key for name, key in stored.items() if name.startswith(best[0]) and isinstance(state[key], Tensor)]
    unused = [key for key in ours if key not in keys.values()]
    if missing or unused:
        cause = f"it lacks {', '.join(missing[:3])}" if missing else f"there is no place for {', '.join(unused[:3])}"
        raise RepairError(f"'{source}' does not fit {type(module).__name__}: {cause}. {_WAY_OUT}")
    return keys
