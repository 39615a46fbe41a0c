"""`demo=suite`: a digit classifier is repaired to pass a suite of bug reports, retrained, and repaired again."""

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig
from torch import nn

from ..core.result import Result
from ..evaluation.metrics import evaluate
from ..files.opening import explained
from ..files.output import staged
from ..plugin import RepairableModule
from ..suite.suite import Suite
from .console import Exit, fail, show
from .settings import make_trainer, output_folder

_CASES = 10


def run(config: DictConfig) -> Exit:
    output = output_folder(config)
    with explained("The demo cannot be set up", "Check the seed and the data.* settings."):
        data = instantiate(config.data)

    def trained(seed: int) -> nn.Module:
        torch.manual_seed(seed)
        with explained("The demo cannot be set up", "Check the model.* settings."):
            network = instantiate(config.model.network)
        module = RepairableModule(network, learning_rate=float(config.model.learning_rate))
        make_trainer(config).fit(module, data.train_dataloader())
        return network.eval()

    def report(step: str, result: Result, before: nn.Module) -> bool:
        if result.model is not None:
            flips = evaluate(before, result.model, drawdown_set=data.clean.tensors).regressions
            show(f"{step}\n{suite.check(result.model)} Negative flips on unseen clean digits: {flips}.\n")
        return result.model is not None

    with staged(output) as folder:
        suite, first = Suite(folder / "cases"), trained(config.seed)
        images, labels = data.foggy.tensors
        if not len(wrong := (first(images).argmax(1) != labels).nonzero()[:_CASES, 0]):
            return Exit(fail("The network gets every fogged digit right. Raise data.fog.", Exit.ERROR))
        ids = [f"BUG-{number}" for number in range(1, len(wrong) + 1)]
        suite.add(images[wrong], labels[wrong], ids=ids, tags=["fog"])
        show(f"1. Train on clean digits, and suite.add() some fogged ones that it gets wrong.\n{suite.check(first)}\n")
        result = suite.repair(first, data.training.tensors)
        if report("2. suite.repair(model, training_data)", result, first) and (in_service := result.model):
            second = trained(config.seed + 1)
            (checked := suite.check(second)).write_junit(folder / "retrained.xml")
            show(f"3. Retrain, and suite.check(retrained), as CI would.\n{checked}\n")
            result = suite.repair(second, data.training.tensors, previous=in_service)
            report("4. suite.repair(retrained, training_data, previous=in_service)", result, in_service)
    if result.model is None:
        return Exit(fail(result.message, Exit.GAVE_UP))
    show(f"Wrote the suite and the JUnit XML of step 3 to {output}")
    return Exit.SUCCESS
