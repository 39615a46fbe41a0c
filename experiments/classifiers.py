"""`ModelRepair` on a classifier whose validation data has shifted or has not, beside plain fine-tuning."""

import copy
import tempfile
import time
import warnings
from dataclasses import dataclass

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_repair as lr
from experiments import baselines
from experiments.data import Labelled, classifiers, converged
from experiments.methods import Outcome
from experiments.tasks import Task
from lightning_repair.pipeline.config import RepairConfig
from lightning_repair.pipeline.hashing import content_keys
from lightning_repair.pipeline.split import Split
from lightning_repair.pipeline.strategies.fine_tuning import FINE_TUNING_OPTIONS

SHIFTS = ("none", "inputs", "priors", "labels")

_SHIFTED, _OFFSET = 0.25, 0.7  # The fraction of the inputs that shift, and a vector's offset in standard deviations.
_KEPT = 0.15  # With other priors, each even class keeps this fraction of its samples.
_WRONG_LABELS = 0.03


@dataclass(frozen=True, kw_only=True)
class ValidationTask(Task):
    wrong_labels: Tensor
    """Which of the validation labels were replaced."""


def validation(*, model: nn.Module, size: int, margin: float, tuning: bool, noise: float, seed: int) -> Task:
    """An under-trained digit classifier's validation set, in which the fraction `noise` of the labels is random."""
    digits = classifiers.digits(seed, size=size, noise=noise)
    wrong = digits.validation[1] != classifiers.digits(seed, size=size).validation[1]
    return _task(model, digits.validation, None if tuning else digits.test, wrong, margin)


def shifted(*, model: nn.Module, kind: str, shift: str, size: int, margin: float, tuning: bool, seed: int) -> Task:
    """A converged network's validation and test sets, which shift alike. Only validation labels are made wrong."""
    if shift not in SHIFTS:
        raise lr.RepairError(f"There is no shift {shift!r}. Choose from {', '.join(SHIFTS)}.")
    data, generator = converged.splits(kind), torch.Generator().manual_seed(seed)
    offset = _OFFSET * data.val[0].std(0) * torch.randn(data.val[0].shape[1:], generator=generator)
    (inputs, labels), test = (_shift(each, shift, offset, generator) for each in (data.val, data.test))
    classes = int(labels.max()) + 1
    wrong = torch.rand(len(labels), generator=generator) < _WRONG_LABELS * (shift == "labels")
    labels = labels.where(~wrong, (labels + torch.randint(1, classes, wrong.shape, generator=generator)) % classes)
    return _task(model, (inputs[:size], labels[:size]), None if tuning else test, wrong[:size], margin)


def callback(task: Task, *, gradual: bool) -> Outcome:
    """`ModelRepair()` if `gradual`, or else `RepairCallback()`, as a new user attaches it."""
    loader = DataLoader(TensorDataset(*_validation_of(task)), batch_size=250)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        attached = lr.ModelRepair(dirpath=folder) if gradual else lr.RepairCallback()
        trainer = pl.Trainer(accelerator="cpu", callbacks=[attached], logger=False, enable_progress_bar=False)
        started = time.process_time()
        trainer.validate(lr.RepairableModule(task.model), loader, verbose=False)
    assert attached.round is not None
    result, metrics = attached.result, {"time/total": time.process_time() - started}
    model = task.model if result is None or result.model is None else result.model
    metrics["count/open"] = attached.metrics["repair/failures"]
    if isinstance(task, ValidationTask):
        doubted = task.wrong_labels[[each.index for each in attached.round.doubtful]]
        metrics["count/doubted"], metrics["count/rightly_doubted"] = len(doubted), int(doubted.sum())
        metrics["count/wrong_labels"] = int(task.wrong_labels.sum())
    status = attached.round.outcome.name.lower().replace("_", " ")
    return Outcome(status=status, message=attached.round.message, model=model, metrics=metrics)


def fine_tune(task: Task, *, learning_rate: float, epochs: int, batch_size: int) -> Outcome:
    """Adam on the samples that `ModelRepair` is fitted to. The best epoch on its selection split is kept."""
    (inputs, labels), model, started = _validation_of(task), copy.deepcopy(task.model), time.process_time()
    masks = _splits(model, (inputs, labels))
    fitted, selection = (masks["failures"] | masks["passing"]).nonzero()[:, 0], masks["selection"]
    optimizer, best, most = torch.optim.Adam(model.parameters(), learning_rate), model, -1
    for _ in range(epochs):
        for batch in fitted[torch.randperm(len(fitted))].split(batch_size):
            optimizer.zero_grad()
            converged.cross_entropy(model(inputs[batch]), labels[batch]).backward()
            optimizer.step()
        if (right := int((converged.predictions(model, inputs[selection]) == labels[selection]).sum())) > most:
            best, most = copy.deepcopy(model), right
    return Outcome(status="trained", message="", model=best, metrics={"time/total": time.process_time() - started})


def replay_as_long(task: Task, *, sgd: baselines.Sgd, seed: int) -> Outcome:
    """Fine-tuning on the failures with replay, stopped after the time that `ModelRepair` takes."""
    seconds = callback(task, gradual=True).metrics["time/total"]
    return baselines.fine_tune(task, sgd=sgd, replay=True, time_limit=seconds, seed=seed)


def _task(model: nn.Module, data: Labelled, test: Labelled | None, wrong_labels: Tensor, margin: float) -> Task:
    """The repair set and the reference are `ModelRepair`'s repair split. Its held-out set can measure."""
    (inputs, labels), masks = data, _splits(model, data)
    return ValidationTask(
        model=model,
        spec=lr.Points(inputs[masks["failures"]], lr.Labels(labels[masks["failures"]], margin)),
        reference=inputs[masks["passing"]],
        drawdown_set=test or (inputs[masks["drawdown"]], labels[masks["drawdown"]]),
        validation=data,
        wrong_labels=wrong_labels,
    )


def _shift(data: Labelled, shift: str, offset: Tensor, generator: torch.Generator) -> Labelled:
    """Images are moved by two pixels and faded. Vectors get the offset."""
    (inputs, labels), draws = data, torch.rand(len(data[1]), generator=generator)
    if shift == "inputs":
        moved = 0.2 + 0.6 * inputs.roll((2, 2), (2, 3)) if inputs.ndim == 4 else inputs + offset
        return torch.where(draws.view(-1, *[1] * (inputs.ndim - 1)) < _SHIFTED, moved, inputs), labels
    kept = (labels % 2 == 1) | (draws < (_KEPT if shift == "priors" else 1))
    return inputs[kept], labels[kept]


def _splits(model: nn.Module, data: Labelled) -> dict[str, Tensor]:
    """A mask for each set into which `ModelRepair` sorts the validation samples."""
    failed = converged.predictions(model, data[0]) != data[1]
    return Split.of(RepairConfig(**FINE_TUNING_OPTIONS), [0]).assign(0, content_keys(data[0]), failed)


def _validation_of(task: Task) -> Labelled:
    if task.validation is None:
        raise lr.RepairError("This method needs a validation set, but the task has none. Use experiment=classifiers.")
    return task.validation
