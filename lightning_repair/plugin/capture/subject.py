"""The model that a callback repairs within a LightningModule, and how to read its data."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from torch import nn
from torchmetrics import Metric

from ...errors import RepairError
from ...models.copying import plain_name, private_copy, uncompiled
from ...rounds.hooks import Hooks
from ...rounds.tasks import Task
from ..module import RepairableModule

# What Lightning clears when a run ends. A copy made during one would keep it, and fail in the next Trainer.
_RUN_STATE = {"_current_fx_name", "_metric_attributes"}


@dataclass
class Subject:
    owner: nn.Module
    """The LightningModule."""
    model: nn.Module
    """The live module that layer names and patches refer to."""
    hooks: Hooks
    task: Task
    is_settled: bool = False
    """Whether `task` has been completed from a first batch."""

    @classmethod
    def of(cls, pl_module: nn.Module, submodule: str | None, hooks: Hooks, task: Task) -> Self:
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
            parts = {plain_name(name): part for name, part in model.named_modules(remove_duplicate=False) if name}
            if submodule not in parts:
                children = ", ".join(name for name, _ in uncompiled(model).named_children())
                raise RepairError(f"No submodule {submodule!r} in {type(model).__name__}. Its parts are: {children}.")
            model = parts[submodule]
        if _has_no_forward(model):
            raise RepairError(
                f"{type(model).__name__} has no forward, so there is no model to repair. Define one, or name the "
                "part that maps inputs to outputs with submodule=."
            )
        return cls(pl_module, model, hooks, task)

    @property
    def parameter_names(self) -> list[str]:
        return [plain_name(name) for name, _ in uncompiled(self.model).named_parameters(remove_duplicate=False)]

    @property
    def architecture(self) -> list[Any]:
        shapes = [None if nn.parameter.is_lazy(p) else p.shape for p in self.model.parameters()]
        return [self.parameter_names, shapes]

    def working_copy(self) -> nn.Module:
        """A private copy, with nothing left in it of this run, whose output is the one that `read_output` picks."""
        copy = private_copy(self.model)
        for name in vars(copy).keys() & _RUN_STATE:
            setattr(copy, name, None)
        for module in copy.modules():
            if isinstance(module, Metric):
                module.reset()
        if self.hooks.read_output is not None:
            copy.register_forward_hook(partial(_read_output, self.hooks.read_output))
        return copy


def _read_output(read_output: Any, module: nn.Module, args: Any, result: Any) -> Any:
    return read_output(result)


def _has_no_forward(model: nn.Module) -> bool:
    definer = next(base for base in type(uncompiled(model)).__mro__ if "forward" in vars(base))
    is_default = definer.__module__.split(".")[0] in ("pytorch_lightning", "lightning") or definer is nn.Module
    return is_default and "forward" not in vars(model)
