"""Two Gloo processes on the loopback interface. They start once and run every scenario, since starting is slow."""

import datetime
import os
import socket
import sys
import warnings
from unittest import mock

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.strategies import DDPStrategy
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import lightning_repair as lr
from lightning_repair.core.distillation import distiller
from lightning_repair.plugin import Outcome

from .capture import graphs
from .capture.modules import FORWARDS
from .kit import Lit, Spy, fit, indices, loader, noisy, right, same_weights, trained, validate, weights

X, Y = noisy(61)
Y[0] = (trained()(X[0]).argmax() + 1) % 4  # the sampler pads with the first sample
WRONG = ~right(trained(), X, Y)
BOUNDS = {"max_failures": 7, "max_samples": 9}


def two():
    return {
        "devices": 2,
        "strategy": DDPStrategy(process_group_backend="gloo", timeout=datetime.timedelta(seconds=120)),
    }


def summary(callback):
    metrics = {name: value for name, value in callback.round.metrics.items() if not name.startswith("seconds")}
    return {
        "metrics": metrics,
        "deltas": callback.result.patch.deltas,
        "outputs": callback.result.model(X).detach(),
        "dropped": [tuple(dropped) for dropped in callback.round.dropped],
        "repaired": indices(callback, "repair") if callback.round.sets else None,
    }


def validated(data, trainer_options=None, **options):
    callback = lr.RepairCallback(norm="l2", **options)
    validate(callback, Lit(), data, **(trainer_options or {}))
    return summary(callback)


def lopsided():
    """Rank 0, which solves, gets no failure."""
    labels = trained()(X).argmax(1)
    labels[[1, 3]] = (labels[[1, 3]] + 1) % 4
    return loader(X, labels)


def shuffled_with_a_contradiction():
    data = TensorDataset(torch.cat([X, X[[0, 0]]]), torch.cat([Y, Y[:1], (Y[:1] + 1) % 4]))
    return DataLoader(data, batch_size=8, sampler=DistributedSampler(data, shuffle=True))


def trained_together(*callbacks, **options):
    pl.seed_everything(0, verbose=False)
    module = Lit(nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(0.1), trained()))
    fit(callbacks, module, loader(X, Y), **two(), **options)
    return module


def applied(folder, **options):
    callback, saver = lr.RepairCallback(apply=True, norm="l2", **options), ModelCheckpoint(folder)
    module = trained_together(callback, saver, EarlyStopping("repair/efficacy"), enable_checkpointing=True)
    return weights(module), weights(callback.result.model), torch.load(saver.best_model_path)["state_dict"]


def without_scores_from_forward(name):
    """DDP leaves the bound `forward` on the instance, where it could hide the function that validation evaluates."""
    forward, step = FORWARDS[name]

    class Module(pl.LightningModule):
        configure_optimizers = Lit.configure_optimizers

        def __init__(self):
            super().__init__()
            self.net = trained()

        def training_step(self, batch):
            return step(self, batch)

        validation_step = training_step

    if forward is not None:
        Module.forward = forward
    fit([callback := lr.RepairCallback(holdout=0, norm="l2")], module := Module(), loader(X, Y), max_epochs=1, **two())
    return [right(each.net, X, Y) for each in (module, callback.result.patch.apply(module))]


def with_a_suite(folder, rank):
    """The cases that fail on this rank's live module after `fit`. Each rank has its own copy of the suite."""
    suite = lr.Suite(folder / f"cases-{rank}")
    suite.add(X[WRONG][:2], Y[WRONG][:2])
    with mock.patch.multiple(distiller, _STEPS=10, _FEWEST_STEPS=10, _RATE_TRIES=0, _LONGER=1):
        callback = lr.ModelRepair(suite=suite, apply=True, dirpath=folder / "suite")
        fit([callback], module := Lit(), loader(X, Y), max_epochs=1, **two())
    return suite.check(Lit()).failing, suite.check(module).failing


def loss_of_model_repair(**options):
    class Scaled(Lit):
        def validation_step(self, batch):
            self.log("val_loss", 7 * nn.functional.cross_entropy(self(batch[0]), batch[1]))

    x, y = noisy(200)
    validate(callback := lr.ModelRepair(dirpath="scaled", layer="model.4"), Scaled(), loader(x, (y + 1) % 4), **options)
    return callback.round.metrics["loss_before"]


def on_graphs():
    module, callback = graphs.Module(graphs.graph_classifier), lr.RepairCallback(holdout=0, norm="l2")
    validate(callback, module, graphs.graph_loader(), **two())
    everything = graphs.graphs(list(range(len(graphs.X))))
    return [~each.wrong(everything) for each in (module, callback.result.model)], callback.metrics["repair/failures"]


def reader_that_fails(after):
    calls = []

    def read(batch):
        calls.append(None)
        if torch.distributed.get_rank() == 1 and len(calls) > after:
            raise KeyError("image")
        return batch

    return read


def error_of(action):
    try:
        action()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def statuses(callback):
    spy = Spy()
    fit([callback, spy], Lit(), **two())
    return spy.statuses, callback.round.message


def scenarios(rank, folder):
    yield "padded", validated(loader(X, Y, batch_size=8), two(), holdout=0)
    yield "bounded", validated(loader(X, Y, batch_size=8), two(), **BOUNDS)
    yield "unshared", validated(loader(X, Y), two() | {"use_distributed_sampler": False}, holdout=0)
    yield "lopsided", validated(lopsided(), two(), holdout=0)
    yield "shuffled", validated(shuffled_with_a_contradiction(), two(), holdout=0)
    yield "identical", [weights(trained_together(*more)) for more in ([], [lr.RepairCallback(norm="l2")])]
    yield "applied", applied(folder / "each")
    yield "applied at the end", applied(folder / "end", when="fit_end")
    validate(automatic := lr.ModelRepair(), Lit(), loader(X, Y, batch_size=8), **two())
    yield "ModelRepair", (summary(automatic), str(automatic.patch_path), str(automatic.report_path))
    yield "own loss", loss_of_model_repair(**two())
    yield "no scores from forward", [without_scores_from_forward(name) for name in ("none", "features")]
    yield "suite", with_a_suite(folder, rank)
    yield "graphs", on_graphs()
    yield "unreadable", error_of(lambda: fit([lr.RepairCallback(read_batch=reader_that_fails(0))], Lit(), **two()))
    yield "late error", statuses(lr.RepairCallback(read_batch=reader_that_fails(1)))
    with mock.patch(
        "lightning_repair.pipeline.strategies.drop_conflicts.repair", side_effect=MemoryError("no room")
    ) as solver:
        yield "memory in fit", statuses(lr.RepairCallback())
        yield "memory in validate", error_of(lambda: validated(loader(X, Y), two()))
        yield "solves", solver.call_count
    asked = lr.RepairCallback(when="request", norm="l2")
    if rank == 1:
        asked.request()
    yield "request", statuses(asked)[0]


def work(rank, port, folder):
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), LOCAL_RANK=str(rank))
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.chdir(folder)
    warnings.simplefilter("ignore")
    torch.save(dict(scenarios(rank, folder)), folder / f"{rank}.pt")


def test_two_processes(tmp_path, subtests, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torch.multiprocessing.start_processes(work, (port, tmp_path), nprocs=2, start_method=processes.get_start_method())
    first, second = ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]

    with subtests.test("a suite passes on every rank"):
        assert [(len(rank["suite"][0]), rank["suite"][1]) for rank in ranks] == [(2, ())] * 2

    alone = {
        "padded": validated(loader(X, Y), holdout=0),
        "unshared": validated(loader(X, Y), holdout=0),
        "bounded": validated(loader(X, Y), **BOUNDS),
        "lopsided": validated(lopsided(), holdout=0),
    }
    assert alone["padded"]["repaired"] == WRONG.nonzero()[:, 0].tolist()
    for name, expected in alone.items():
        with subtests.test(f"{name}: as in one process, and the same on both ranks"):
            assert first[name]["repaired"] == expected["repaired"]
            assert first[name]["metrics"] == second[name]["metrics"]
            counted = {"changed_weights": 0}  # which changes are exactly zero is a matter of rounding
            assert first[name]["metrics"] | counted == pytest.approx(expected["metrics"] | counted, rel=1e-3)
            assert same_weights(first[name]["deltas"], second[name]["deltas"])
            assert torch.equal(first[name]["outputs"], second[name]["outputs"])

    with subtests.test("ModelRepair: one patch and one report, and the same model on both ranks"):
        assert first["ModelRepair"][1:] == second["ModelRepair"][1:]
        assert len(list((tmp_path / "repair").iterdir())) == 2
        assert same_weights(first["ModelRepair"][0]["deltas"], second["ModelRepair"][0]["deltas"])

    with subtests.test("ModelRepair uses the module's own loss, as in one process"):
        assert first["own loss"] == pytest.approx(loss_of_model_repair(), rel=1e-3)

    for rank, found in enumerate(ranks):
        with subtests.test("dropped failures go by their index in the data set", rank=rank):
            assert found["shuffled"]["dropped"] == [(0, 62)]
        with subtests.test("any forward and any batch is repaired", rank=rank):
            assert found["graphs"][1] == (~found["graphs"][0][0]).sum()
            for before, after in [*found["no scores from forward"], found["graphs"][0]]:
                assert not before.all()
                assert after[~before].all()
        with subtests.test("fit is bit-identical", rank=rank):
            assert same_weights(*found["identical"])
        with subtests.test("an applied repair is in every module and in the file", rank=rank):
            for name in ("applied", "applied at the end"):
                assert all(same_weights(first[name][0], each) for each in found[name])
        with subtests.test("an error on one rank reaches both", rank=rank):
            assert found["unreadable"].startswith("RepairError") and "rank 1" in found["unreadable"]  # noqa: PT018
            assert "MemoryError on rank 0: no room" in found["memory in validate"]
            for name, says in (("late error", "rank 1"), ("memory in fit", "no room")):
                assert found[name][0] == [Outcome.ERROR] * 2
                assert says in found[name][1]
        with subtests.test("one rank solves, and one rank's request is enough", rank=rank):
            assert found["solves"] == (0 if rank else 3)
            assert found["request"] == [Outcome.REPAIRED, None]
