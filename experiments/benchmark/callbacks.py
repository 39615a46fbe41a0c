"""The benchmark's rows for a whole repair run: inside a validation, and from the command line."""

import csv
import gc
import io
import logging
import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_repair as lr
from experiments.benchmark.jobs import Options, forward_seconds
from experiments.benchmark.lines import Line, Run
from experiments.benchmark.measuring import Measurement, Memory, timed
from experiments.data import images
from experiments.data.cache import data_folder
from experiments.tasks import predictions
from lightning_repair.cli.main import main

_PHOTOS, _ONE_FAILURE_IN = 320, 8
_MODEL = "resnet18.a1_in1k"


class _Classifier(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = images.resnet(_MODEL)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def validation_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])


def validation(kind: str, options: Options) -> Measurement:
    """A validation of ResNet-18 on photos of which one in eight fails, with a callback of this `kind` and with none."""
    count = options.photos or _PHOTOS
    inputs, labels = images.imagenet("field", 3 * count // 2)
    module = _Classifier()
    wrong = predictions(module.network, inputs) != labels
    failing = wrong.nonzero()[: count // _ONE_FAILURE_IN, 0]
    chosen = torch.cat([failing, (~wrong).nonzero()[: count - len(failing), 0]]).sort().values
    loader = DataLoader(TensorDataset(inputs[chosen], labels[chosen]), batch_size=16)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")

    def validate(*callbacks: Any) -> float:
        trainer = pl.Trainer(accelerator="cpu", callbacks=list(callbacks), logger=False, enable_progress_bar=False)
        return timed(partial(trainer.validate, module, loader, verbose=False), 1)[0]

    with tempfile.TemporaryDirectory() as folder:
        makers: dict[str, Callable[[], lr.RepairCallback]] = {
            "idle": partial(lr.RepairCallback, min_failures=10**9),
            "RepairCallback": partial(lr.RepairCallback, norm="l2"),
            "ModelRepair": partial(lr.ModelRepair, dirpath=folder),
        }
        memory = Memory()
        validate(callback := makers[kind]())
        # In turns, so that a drift in the machine's speed falls on both.
        pairs = [(validate(callback := makers[kind]()), validate()) for _ in range(options.repeats)]
    attached, bare = map(statistics.median, zip(*pairs, strict=True))
    layer = callback.result.layer if callback.result and callback.result.model else ""
    counts = {"photos": len(chosen), "failing": len(failing)}
    return Measurement(seconds=attached, baseline_seconds=bare, peak_mib=memory.peak_mib(), status=layer, counts=counts)


def copies(options: Options) -> Measurement:
    """The most copies of a weight that no repair changes, at any call of its layer in two repairs during `fit`."""
    torch.manual_seed(0)
    model, most = nn.Sequential(nn.Linear(8, 999), nn.ReLU(), nn.Linear(999, 1001), nn.ReLU(), nn.Linear(1001, 3)), [0]

    def count(module: nn.Module, *call: Any) -> None:
        if isinstance(module, nn.Linear) and module.out_features == 1001:
            alive = (each for each in gc.get_objects() if type(each) is nn.Parameter and each.shape == (1001, 999))
            most[0] = max(most[0], len({each.untyped_storage().data_ptr() for each in alive}) - 1)

    loader = DataLoader(TensorDataset(torch.randn(60, 8), torch.randint(3, (60,))), batch_size=60)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    quiet: dict[str, Any] = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = pl.Trainer(
        accelerator="cpu", callbacks=[lr.RepairCallback()], max_epochs=2, enable_model_summary=False, **quiet
    )
    with nn.modules.module.register_module_forward_hook(count):
        seconds, _ = timed(partial(trainer.fit, lr.RepairableModule(model, learning_rate=1e-5), loader, loader), 1)
    return Measurement(seconds=seconds, peak_mib=None, counts={"copies": most[0]})


def command(options: Options) -> Measurement:
    """The field photos, with the two other ImageNet sets. The baseline reads each photo and runs it once, and the
    repair set once more."""
    with (data_folder() / "imagenet" / "labels.csv").open(newline="", encoding="utf-8") as file:
        listed = list(csv.reader(file))[1:]
    roles: dict[Any, str] = {"field": "failures", "drawdown": "ordinary", "reference": "reference"}
    with tempfile.TemporaryDirectory() as folder:
        arguments = [f"model=timm/{_MODEL}", f"output={folder}/out"]
        for role, argument in roles.items():
            own = [(data_folder() / "imagenet" / path, label) for path, label in listed if path.startswith(role)]
            with Path(folder, f"{role}.csv").open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([("path", "label"), *own[: options.photos]])
            arguments.append(f"{argument}={folder}/{role}.csv")
        memory = Memory()
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            seconds, code = timed(partial(main, arguments), 1)
        peak = memory.peak_mib()
    model, baseline, photos = images.resnet(_MODEL), 0.0, 0
    for role in roles:
        reading, (inputs, _) = timed(partial(images.imagenet, role, options.photos), 1)
        baseline += reading + (1 + (role == "field")) * forward_seconds(model, inputs, 1, sizes=(8,))
        photos += len(inputs)
    status = f"exit code {code}" if code else ""
    return Measurement(
        seconds=seconds, baseline_seconds=baseline, peak_mib=peak, status=status, counts={"photos": photos}
    )


def _validation(kind: str, title: str, most: float, run: Run) -> Iterator[Line]:
    ours = run(partial(validation, kind))
    ratio, is_head = ours.seconds / ours.baseline_seconds, kind != "RepairCallback" or ours.status == "network.fc"
    yield Line(
        work=f"ResNet-18 validation, {ours.counts['photos']} photos of which {ours.counts['failing']} fail, {title}",
        ours=replace(ours, status="") if is_head else ours,
        ratio=f"{ratio:.2f}× the validation",
        target=f"≤ {most}×",
        holds=is_head and ratio <= most,
    )


def _copies(run: Run) -> Iterator[Line]:
    ours = run(copies)
    found = ours.counts["copies"]
    yield Line(work="Copies of the model during `fit`", ours=ours, ratio=str(found), target="≤ 2", holds=found <= 2)


def _command(run: Run) -> Iterator[Line]:
    ours = run(command)
    ratio = ours.seconds / ours.baseline_seconds
    yield Line(
        work=f"The command on ResNet-18, {ours.counts['photos']:,} photos",
        ours=ours,
        ratio=f"{ratio:.2f}× the passes that it needs",
        target="≤ 1.5×",
        holds=not ours.status and ratio <= 1.5,
    )


ROWS: dict[str, Callable[[Run], Iterator[Line]]] = {
    "callback": partial(_validation, "idle", "no repair due", 1.05),
    "repair-callback": partial(_validation, "RepairCallback", '`RepairCallback(norm="l2")`', 1.5),
    "model-repair": partial(_validation, "ModelRepair", "`ModelRepair()`", 1.5),
    "copies": _copies,
    "command": _command,
}
