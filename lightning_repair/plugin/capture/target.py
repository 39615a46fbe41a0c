"""The model that a callback repairs within a LightningModule, and what the capture has learnt about reading it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from torch import nn
from torchmetrics import Metric

from ...core.patch import Patch
from ...errors import RepairError
from ...models.copying import plain_name, uncompiled, working_copy
from ...pipeline.config import Hooks, RepairConfig
from ...pipeline.tasks import Task
from ...spec.batches import Batch
from ..module import RepairableModule
from .last_layer import LastLayerProgram
from .output_adapter import AdapterProbe, OutputAdapter

# Lightning clears these attributes when a run ends. A copy made during one would keep them, and fail in the next.
_RUN_STATE = {"_current_fx_name", "_metric_attributes"}


@dataclass
class RepairTarget:
    """The model to repair, and how to read its scores. It lasts for one call of `fit` or `validate`."""

    pl_module: Any
    model: nn.Module
    """The live module that layer names and patches refer to."""
    hooks: Hooks
    task: Task
    """The task as the user gave it."""
    warn: Callable[[str], None]
    resolved: Task = field(default_factory=Task)
    """The task as the latest validation showed it."""
    adapter: OutputAdapter = field(default_factory=OutputAdapter)
    """How to get the scores that it evaluated."""
    uses_last_layer: bool = False
    """Whether batches cannot be cut into samples, so that the inputs of the last linear layer stand in for them."""
    task_by_convention: Task | None = None
    """The task as inferred from a first batch that had no loss call."""
    adapters: dict[Any, OutputAdapter | None] = field(default_factory=dict)
    """The results of the present validation's probes."""
    _warned: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, pl_module: nn.Module, submodule: str | None, hooks: Hooks, task: Task, warn: Any) -> Self:
        """A `RepairableModule` stands for the model in it, and supplies what the callback was not told."""
        model = pl_module
        if isinstance(pl_module, RepairableModule):
            model, theirs = pl_module.model, pl_module.task
            hooks = replace(hooks, read_batch=hooks.read_batch or pl_module.hooks.read_batch)
            if task.kind == "auto" and task.tolerance is None:
                task = replace(task, kind=theirs.kind)
            if task.kind in ("auto", "regression") and task.tolerance is None:
                task = replace(task, tolerance=theirs.tolerance)
            if task.ignore_index == Task.ignore_index:
                task = replace(task, ignore_index=theirs.ignore_index)
        if submodule is not None:
            submodules = {plain_name(name): each for name, each in model.named_modules(remove_duplicate=False) if name}
            if submodule not in submodules:
                children = ", ".join(name for name, _ in uncompiled(model).named_children())
                raise RepairError(f"No submodule {submodule!r} in {type(model).__name__}. It has: {children}.")
            model = submodules[submodule]
        return cls(pl_module, model, hooks, task, warn)

    @property
    def is_wrapped(self) -> bool:
        """Whether the step is `RepairableModule`'s, which evaluates the model as the callback does."""
        is_ours = type(self.pl_module).validation_step is RepairableModule.validation_step
        return is_ours and self.model is self.pl_module.model

    @property
    def has_forward(self) -> bool:
        definer = next(base for base in type(uncompiled(self.model)).__mro__ if "forward" in vars(base))
        is_lightnings = definer.__name__ == "LightningModule" and "lightning" in definer.__module__
        return not (definer is nn.Module or is_lightnings) or "forward" in vars(self.model)

    @property
    def parameter_names(self) -> list[str]:
        return [plain_name(name) for name, _ in uncompiled(self.model).named_parameters(remove_duplicate=False)]

    @property
    def architecture(self) -> list[Any]:
        shapes = [None if nn.parameter.is_lazy(p) else p.shape for p in self.model.parameters()]
        return [self.parameter_names, shapes]

    def warn_once(self, text: str, **details: Any) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self.warn(text.format(**details))

    def adapter_for(self, probe: AdapterProbe, candidates: Mapping[str, Batch]) -> OutputAdapter | None:
        """Run the probe, unless one for a step with the same calls has already run."""
        key = probe.program.call_sequence, probe.class_axis, probe.threshold, *candidates
        if key not in self.adapters:
            self.adapters[key] = probe.find(self.copy(), candidates)
        adapter = self.adapters[key]
        return adapter if adapter is None or adapter.program is None else replace(adapter, program=probe.program)

    def give_patch(self, patch: Patch | None) -> None:
        """Give the patch to a `RepairableModule`, which serves it."""
        if isinstance(self.pl_module, RepairableModule) and self.model is self.pl_module.model:
            self.pl_module.patch = patch

    def narrowed(self, settings: RepairConfig) -> RepairConfig:
        """The settings, narrowed to the kind of repair that can be proved of the adapter's scores."""
        if isinstance(program := self.adapter.program, LastLayerProgram):
            _check_last_layer_suffices(program.layer_name, settings)
            settings = replace(settings, layer=program.layer_name)
        return replace(settings, plain=True) if self.adapter.needs_weight_update else settings

    def scoring_copy(self) -> nn.Module:
        """A working copy that returns the scores that validation evaluated."""
        return self.adapter.wrap(self.copy())

    def copy(self) -> nn.Module:
        """A working copy with nothing left in it of this run, whose output is the one that `read_output` picks."""
        copy = working_copy(self.model)
        for name in vars(copy).keys() & _RUN_STATE:
            setattr(copy, name, None)
        for module in copy.modules():
            if isinstance(module, Metric):
                module.reset()
        if self.hooks.read_output is not None and not self.uses_last_layer:
            copy.register_forward_hook(partial(_read_output, self.hooks.read_output))
        return copy


def _check_last_layer_suffices(last: str, settings: RepairConfig) -> None:
    cause = f"The validation batch cannot be cut into independent samples, so '{last}' is repaired from its own inputs."
    given = {"The specification": settings.spec or None, "keep=": settings.keep, "reference=": settings.reference}
    if name := next((name for name, value in given.items() if not isinstance(value, bool | None)), None):
        raise RepairError(f"{cause} {name} holds inputs of forward, which cannot join those. Leave it out.")
    for layer in settings.layer if isinstance(settings.layer, list | tuple) else [settings.layer]:
        if layer not in (None, "auto", "all") and not f"{last}.".startswith(f"{plain_name(str(layer))}."):
            raise RepairError(f"{cause} '{layer}' cannot be repaired that way. Leave the layer out.")


def _read_output(read_output: Any, module: nn.Module, args: Any, result: Any) -> Any:
    return read_output(result)
