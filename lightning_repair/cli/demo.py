"""The two demos. Both train a network on clean digits and repair it on fogged ones, with the callback or a suite."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig
from pytorch_lightning import seed_everything
from torch import Tensor, nn

from ..core.repair import repair
from ..decoupling.layers import choose_layer
from ..errors import RepairError
from ..evaluation.metrics import evaluate
from ..files.data.examples import Examples
from ..files.opening import explained
from ..files.output import staged
from ..plugin import Measured, Outcome, RepairableModule, RepairCallback, Round
from ..report import Scored, SetResults, Summary
from ..spec.points import Points
from ..spec.requirements import Labels
from ..suite.suite import Suite
from .console import Exit, Stopwatch, show
from .results import ENDINGS, announce, proved_by, write_record
from .settings import RepairSettings, make_loggers, make_trainer, output_folder

_FOR_FILES = (
    *("suite", "failures", "property", "keep", "patch"),
    *("ordinary", "reference", "similar", "classes", "baseline"),
)
_CASES = 10
_SET_NAMES = {"repair": "fogged", "generalization": "held-out fogged", "drawdown": "clean"}


def run(config: DictConfig) -> Exit:
    given = [f"{key}=" for key in _FOR_FILES if config.get(key)] + [f"mode={config.mode}"] * (config.mode != "repair")
    if given:
        raise RepairError(f"{given[0]} needs a model. Add model=FILE, or leave it out to run the demo.")
    output = output_folder(config)
    with explained("The demo cannot be set up", "Check the seed, model.* and data.* settings."):
        data, module = instantiate(config.data), _untrained(config, config.seed)
    return (_suite_demo if config.get("demo") == "suite" else _callback_demo)(config, output, data, module)


def _untrained(config: DictConfig, seed: int) -> RepairableModule:
    seed_everything(seed, verbose=False)
    return RepairableModule(instantiate(config.model.network), learning_rate=float(config.model.learning_rate))


def _suite_demo(config: DictConfig, output: Path, data: Any, first: RepairableModule) -> Exit:
    """Turn bug reports into a suite, repair the model to pass it, retrain, and repair again."""

    def repaired(step: str, model: nn.Module, previous: nn.Module | None = None) -> nn.Module:
        result = suite.repair(model, data.training.tensors, previous)
        if result.model is None:
            raise RepairError(result.message)
        flips = evaluate(previous or model, result.model, drawdown_set=data.clean.tensors).regressions
        show(f"{step}\n{suite.check(result.model)} Negative flips on unseen clean digits: {flips}.\n")
        return result.model

    with staged(output) as folder:
        make_trainer(config).fit(first, data.train_dataloader())
        suite, (images, labels) = Suite(folder / "cases"), data.foggy.tensors
        if not len(wrong := (first(images).argmax(1) != labels).nonzero()[:_CASES, 0]):
            raise RepairError("The network gets every fogged digit right. Raise data.fog.")
        suite.add(images[wrong], labels[wrong], ids=[f"BUG-{n + 1}" for n in range(len(wrong))], tags=["fog"])
        show(f"1. Train on clean digits, and suite.add() some fogged ones that come out wrong.\n{suite.check(first)}\n")
        in_service = repaired("2. suite.repair(model, training_data)", first)

        make_trainer(config).fit(second := _untrained(config, config.seed + 1), data.train_dataloader())
        (report := suite.check(second)).write_junit(folder / "retrained.xml")
        show(f"3. Retrain, and suite.check(retrained), as CI would.\n{report}\n")
        repaired("4. suite.repair(retrained, training_data, previous=in_service)", second, in_service)
    show(f"Wrote the suite and the JUnit XML of step 3 to {output}")
    return Exit.SUCCESS


def _callback_demo(config: DictConfig, output: Path, data: Any, module: RepairableModule) -> Exit:
    """Validate on fogged digits with `RepairCallback`, and report what it repaired."""
    options, stopwatch, network = RepairSettings.read(config.repair), Stopwatch(), module.model
    if options.solver == "cbc" and not _cbc_runs():
        print("CBC cannot run on this machine, so HiGHS takes its place.")
        config.repair.solver = "highs"
        options = replace(options, solver="highs")
    if options.layer not in (None, "auto"):
        choose_layer(network, options.layer, [name for name, _ in network.named_parameters()])
    callback = RepairCallback(
        options.layer,
        norm=options.norm,
        solver=options.solver,
        margin=options.margin,
        plain=options.plain != "false",
        reference=options.reference,
        max_change=options.max_change,
        max_drawdown=options.max_drawdown,
        time_limit=options.time_limit,
        roles=[role if options.reference or role != "reference" else "ignore" for role in data.roles],
    )

    with staged(output) as folder:
        loggers = make_loggers(config, folder)
        print("Training a small network on clean digits...")
        with stopwatch.stage("training"):
            make_trainer(config, loggers).fit(module, data.train_dataloader())
        print("Validating on fogged digits, and repairing the failures...\n")
        with stopwatch.stage("repairing"):
            make_trainer(config, loggers, [callback]).validate(module, data.val_dataloader(), verbose=False)
        if (latest := callback.round) is None:
            raise RepairError("The trainer ran no validation, so nothing was repaired. Check the trainer.* settings.")
        summary = _summary(latest, network, options.margin, stopwatch.seconds)
        if (plot := latest.figure()) is not None:
            plot.savefig(folder / "predictions.png", dpi=100)
        if latest.outcome is Outcome.REPAIRED and latest.result and latest.result.patch:
            latest.result.patch.save(folder / "patch.safetensors")
        write_record(folder, summary, config, callback.metrics, {})
    announce(summary, output)
    return ENDINGS[latest.outcome][1]


def _cbc_runs() -> bool:
    """Whether PuLP's CBC binary runs here. It does not on Apple silicon, for one."""
    with torch.random.fork_rng(devices=[]):
        model = nn.Linear(1, 2)
    nn.init.zeros_(model.weight)
    nn.init.zeros_(model.bias)
    return repair(model, Points(torch.ones(1, 1), Labels(0)), solver="cbc", progress=False).patch is not None


def _summary(latest: Round, network: nn.Module, margin: float, seconds: Mapping[str, float]) -> Summary:
    title, code = ENDINGS[latest.outcome]
    scored = [_scored(role, measured) for role, measured in latest.sets.items()]
    repair_set = [each.examples for each in scored if each.role == "repair"]
    # The repair set also has the failures that the callback dropped, of which the result says nothing.
    result = latest.result if latest.outcome is Outcome.REPAIRED and not latest.dropped else None
    return Summary(
        title=title,
        succeeded=code is Exit.SUCCESS,
        message=latest.message if result is None else result.message,
        model="digits in fog",
        sets=scored,
        proved=list(filter(None, [latest.claim])) if result is None else proved_by(result, repair_set, margin),
        notes=["The repair set is fogged digits that the network got wrong; similar ones were held out from it."],
        warnings=latest.warnings,
        result=latest.result if scored else None,
        weights=dict(network.named_parameters()),
        seconds=seconds,
    )


def _scored(role: str, measured: Measured) -> Scored:
    inputs = measured.inputs
    assert isinstance(inputs, Tensor)
    names = [f"{_SET_NAMES[role]} {number}" for number in range(len(measured))]
    examples = Examples(Path("digits"), "points", inputs[:, None], measured.labels, names)
    before = SetResults(measured.right_before, measured.before.argmax(1))
    return Scored(role, examples, before, SetResults(measured.right_after, measured.after.argmax(1)))
