"""The capture keeps to the rules of Apple's MPS, which has no float64, on a simulated device."""

import pytest
import torch
from pytorch_lightning.utilities import move_data_to_device

import lightning_repair as lr

from ...models.simulated_device import simulated
from ..kit import make_trainer, untrained
from .graphs import Module, graph_loader, pooled_after_the_layer
from .modules import TAGS, batches, bce, build, plain

MODULES = {
    "multilabel": lambda: (build(lambda s, b: bce(s(b[0]), b[1]), plain, net=untrained(3)), batches(labels=TAGS)),
    "graphs": lambda: (Module(pooled_after_the_layer), graph_loader()),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_validation_on_an_accelerator_is_repaired(name):
    (module, data), callback = MODULES[name](), lr.RepairCallback(norm="l2", max_failures=3)
    trainer, module.log, module.log_dict = make_trainer(callback), lambda *_, **__: None, lambda *_, **__: None
    with simulated("mps") as device:

        def to_device(batch, *_, **__):
            is_object = not isinstance(batch, tuple | list)
            return (
                type(batch)(**move_data_to_device(vars(batch), device))
                if is_object
                else move_data_to_device(batch, device)
            )

        trainer.strategy.model_to_device = lambda: torch.nn.Module.to(module, device)
        trainer.strategy.batch_to_device = to_device
        trainer.validate(module, data, verbose=False)
    assert callback.result.model is not None
