"""A LightningModule around a plain `nn.Module`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..core.patch import Patch
from ..errors import RepairError
from ..models.calling import call
from ..models.copying import exact_eval_mode, uncompiled
from ..pipeline.config import Hooks, check_choice, output_of
from ..pipeline.tasks import Task
from .capture.batch_parsing import find_output_activation, inputs_only, read
from .trainer.compat import LightningModule, check_version

VERSION = 1
CHECKPOINT_KEY = "lightning_repair"
_PREFIX = "model."


class RepairableModule(LightningModule):
    """Trains, validates, tests and predicts with `model`, holds a patch for it, and serves either version.

    Layer names, patches and the keys of `state_dict` are the model's own, with no prefix.

    Args:
        model: Any module. It is used as it is, not copied.
        loss: From outputs and labels to a scalar. By default, the usual one for the task.
        optimizer: From parameters to an optimizer. By default, Adam with `learning_rate`.
        task, tolerance, ignore_index, read_batch: As for `RepairCallback`, which takes them from here.
        patch: A repair of `model`. `RepairCallback` replaces it with each repair that it accepts.
        serve: "original" or "repaired": what `forward` runs. `fit` always uses the original.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer] | None = None,
        learning_rate: float = 1e-3,
        task: str = "auto",
        tolerance: float | None = None,
        ignore_index: int | None = -100,
        read_batch: Callable[[Any], tuple[Any, Any]] | None = None,
        patch: Patch | None = None,
        serve: str = "original",
    ) -> None:
        super().__init__()
        uncompiled(model)
        self.model = model
        self.loss = loss
        self.learning_rate = learning_rate
        self.task = Task(kind=task, tolerance=tolerance, ignore_index=ignore_index)
        self.hooks = Hooks(read_batch=read_batch)
        self._make_optimizer = optimizer
        self._resolved: Task | None = None
        self.patch = patch
        self.serve = serve
        self.register_state_dict_post_hook(_drop_prefix)
        self.register_load_state_dict_pre_hook(_restore_prefix)

    @property
    def patch(self) -> Patch | None:
        return self._patch

    @patch.setter
    def patch(self, patch: Patch | None) -> None:
        if patch is not None and not isinstance(patch, Patch):
            raise RepairError(f"The patch is a {type(patch).__name__}. Pass result.patch, or Patch.load(path).")
        self._patch = patch
        # The repaired copy is kept in a tuple, so that it is no submodule and is neither trained nor saved.
        self._repaired: tuple[list[Any], nn.Module] | None = None

    @property
    def serve(self) -> str:
        return self._serve

    @serve.setter
    def serve(self, which: str) -> None:
        check_choice("serve", which, ("original", "repaired"))
        self._serve = which

    @property
    def repaired(self) -> nn.Module:
        """The model with the patch applied. It is an error if the weights are no longer those that it was proved on."""
        if self._patch is None:
            raise RepairError(
                "There is no patch, so no repaired model. Validate with a RepairCallback, set .patch, "
                "or set .serve to 'original'."
            )
        own = (*self.model.parameters(), *self.model.buffers())
        versions = [(tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version) for tensor in own]
        if self._repaired is None or self._repaired[0] != versions:
            with exact_eval_mode():
                self._repaired = versions, self._patch.apply(self.model)
        return self._repaired[1]

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self._served()(*args, **kwargs)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._step(self.model, batch, "train")

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(self._served(), batch, "val")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step(self._served(), batch, "test")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        """The served model's result. Labels in the batch, if any, are ignored."""
        return call(self._served(), inputs_only(batch, uncompiled(self.model), self.hooks.read_batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self._make_optimizer is None:
            return torch.optim.Adam(self.parameters(), self.learning_rate)
        return self._make_optimizer(self.parameters())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        patch = None if self._patch is None else self._patch.state()
        checkpoint[CHECKPOINT_KEY] = {"version": VERSION, "patch": patch, "serve": self._serve}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A checkpoint with no patch leaves this module's as it is."""
        if (saved := checkpoint.get(CHECKPOINT_KEY)) is None:
            return
        check_version(saved, VERSION, "RepairableModule's patch")
        if saved["patch"] is not None:
            self.patch = Patch.from_state(saved["patch"])
            self.serve = "repaired" if "repaired" in (self._serve, saved["serve"]) else "original"

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        """Every move and cast comes through here. The repaired copy would stay behind, on the old device."""
        self._repaired = None
        return super()._apply(*args, **kwargs)

    @torch.compiler.disable
    def _served(self) -> nn.Module:
        state = None if self._trainer is None else self._trainer.state
        fitting = state is not None and state.fn == "fit" and state.status == "running"
        return self.repaired if self._serve == "repaired" and not fitting else self.model

    def _step(self, model: nn.Module, batch: Any, stage: str) -> Tensor:
        inputs, labels = read(batch, uncompiled(self.model), self.hooks.read_batch)
        return self._score(inputs, call(model, inputs), labels, stage)

    @torch.compiler.disable
    def _score(self, inputs: Any, result: Any, labels: Tensor, stage: str) -> Tensor:
        if stage == "train":
            self._repaired = None
        outputs = output_of(result, len(labels))
        labels = labels.to(outputs.device)
        if self._resolved is None:
            self._resolved = replace(
                self.task.resolve(outputs, labels), activation=find_output_activation(self.model, inputs)
            )
        task, epoch_level = self._resolved, stage != "train"
        loss = task.loss(outputs, labels) if self.loss is None else self.loss(outputs, labels)
        self.log(f"{stage}/loss", loss, batch_size=len(labels), sync_dist=epoch_level)
        if epoch_level and (task.kind != "regression" or task.tolerance is not None):
            counted = task.labelled(labels)
            count = int(counted.sum())
            right = int(task.right(outputs[counted], labels[counted], self.hooks).sum()) if count else 0
            self.log(f"{stage}/accuracy", right / max(count, 1), batch_size=count, sync_dist=True)
        return loss


def _drop_prefix(module: nn.Module, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    _rename(
        state, {key: prefix + key.removeprefix(prefix + _PREFIX) for key in state if key.startswith(prefix + _PREFIX)}
    )


def _restore_prefix(module: RepairableModule, state: dict[str, Any], prefix: str, *_: Any) -> None:
    _rename(state, {prefix + key: prefix + _PREFIX + key for key in module.model.state_dict() if prefix + key in state})


def _rename(state: dict[str, Any], names: dict[str, str]) -> None:
    state.update({new: state.pop(old) for old, new in names.items()})
