"""A callback on a freshly trained classifier, beside fine-tuning on the same samples for the same time."""

import tempfile
import time
import warnings

import pytorch_lightning as pl
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_repair as lr
from experiments.baselines import Sgd, fine_tune
from experiments.data import classifiers
from experiments.methods import Outcome
from experiments.tasks import Task, predictions
from lightning_repair.pipeline.config import RepairConfig
from lightning_repair.pipeline.hashing import content_keys
from lightning_repair.pipeline.split import Split
from lightning_repair.pipeline.strategies.auto import GRADUAL


def validation(*, model: nn.Module, size: int, margin: float, tuning: bool, noise: float, seed: int) -> Task:
    """The repair set and the reference are the samples that `ModelRepair` has open to it."""
    digits = classifiers.digits(seed, size=size, noise=noise)
    inputs, labels = digits.validation
    masks = Split.of(RepairConfig(**GRADUAL), [0]).assign(0, content_keys(inputs), predictions(model, inputs) != labels)
    return Task(
        model=model,
        spec=lr.Points(inputs[masks["failures"]], lr.Labels(labels[masks["failures"]], margin)),
        reference=inputs[masks["passing"]],
        drawdown_set=(inputs[masks["drawdown"]], labels[masks["drawdown"]]) if tuning else digits.test,
        validation=digits.validation,
    )


def callback(task: Task, *, gradual: bool) -> Outcome:
    """`ModelRepair()` or else `RepairCallback()`, as a new user attaches it."""
    if task.validation is None:
        raise lr.RepairError("A callback needs a validation set, but the task has none. Use experiment=classifiers.")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        attached = lr.ModelRepair(dirpath=folder) if gradual else lr.RepairCallback()
        trainer = pl.Trainer(accelerator="cpu", callbacks=[attached], logger=False, enable_progress_bar=False)
        started, loader = time.monotonic(), DataLoader(TensorDataset(*task.validation), batch_size=250)
        trainer.validate(lr.RepairableModule(task.model), loader, verbose=False)
    assert attached.round is not None
    result, metrics = attached.result, {"time/total": time.monotonic() - started}
    model = task.model if result is None or result.model is None else result.model
    metrics["count/open"] = attached.metrics["repair/failures"]
    status = attached.round.outcome.name.lower().replace("_", " ")
    return Outcome(status=status, message=attached.round.message, model=model, metrics=metrics)


def replay_as_long(task: Task, *, sgd: Sgd, seed: int) -> Outcome:
    """Fine-tuning with replay, stopped after the time that `ModelRepair` takes."""
    seconds = callback(task, gradual=True).metrics["time/total"]
    return fine_tune(task, sgd=sgd, replay=True, time_limit=seconds, seed=seed)
