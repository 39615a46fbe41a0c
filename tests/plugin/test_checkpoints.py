"""State that survives a checkpoint."""

import os
import signal

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn

import lightning_repair as lr
from lightning_repair.plugin import Outcome

from .kit import Lit, Spy, fit, loader, make_trainer, noisy, right, same_weights, validate, weights

X, Y = noisy(64)


class Killer(pl.Callback):
    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if (trainer.current_epoch, batch_idx) == (3, 1):
            os.kill(os.getpid(), signal.SIGKILL)


def _run(folder, *others, ckpt_path=None):
    callback = lr.RepairCallback(apply=True, every_n_validations=2, norm="l2")
    module, spy, saver = Lit(), Spy(), ModelCheckpoint(folder, save_last=True)
    fit([callback, spy, saver, *others], module, ckpt_path=ckpt_path, max_epochs=4, enable_checkpointing=True)
    return module, callback, spy


def test_a_killed_run_resumes_to_the_same_end(tmp_path, processes):
    killed = processes.Process(target=_run, args=(tmp_path / "killed", Killer()))
    killed.start()
    whole, whole_callback, _ = _run(tmp_path / "whole")
    killed.join(300)
    assert killed.exitcode == -signal.SIGKILL

    module, callback, spy = _run(tmp_path / "killed", ckpt_path=tmp_path / "killed" / "last.ckpt")
    assert spy.statuses == [Outcome.REPAIRED]
    assert callback.round.metrics["earlier_fixes"] == whole_callback.round.metrics["earlier_fixes"] > 0
    assert same_weights(weights(module), weights(whole))


@pytest.mark.parametrize("layer", [None, "model.2"])
def test_the_result_comes_back_and_the_checkpoint_loads_without_the_callback(layer, tmp_path):
    callback, path = lr.RepairCallback(layer, norm="l2"), tmp_path / "a.ckpt"
    fit([callback], Lit(), max_epochs=1).save_checkpoint(path)
    (saved,) = torch.load(path, weights_only=True)["callbacks"].values()
    assert saved["fixes"] == []

    restored, module = lr.RepairCallback(layer, norm="l2"), Lit()
    fit([restored], module, ckpt_path=path, max_epochs=1)
    assert torch.equal(restored.result.model(X), callback.result.model(X))
    assert (restored.result.status, restored.metrics) == (callback.result.status, callback.metrics)

    assert same_weights(weights(Lit.load_from_checkpoint(path, weights_only=True)), weights(module))
    with pytest.warns(UserWarning, match="RepairCallback"):
        assert fit([], Lit(), ckpt_path=path).current_epoch == 2


def test_fixes_to_one_architecture_are_not_asked_of_another():
    callback = lr.RepairCallback(apply=True, holdout=0)
    validate(callback, Lit(), loader(X, Y))
    validate(callback, Lit(nn.Linear(3, 4)), loader(X[:3, :3], (Y[:3] + 1) % 4))
    assert "earlier_fixes" not in callback.round.metrics


def identity_layer():
    layer = nn.Linear(2, 2, bias=False)
    nn.init.eye_(layer.weight)
    return layer


PATCH_V1 = {
    "format_version": 1,
    "deltas": {"weight": torch.tensor([[0.0, 0.0], [1.5, 0.0]])},
    "is_plain": True,
    "layer": "",
    "fingerprint": "2538d61997dc51835108873b33e2b466dab081818ae48b3b26646e232fd860dc",
    "before_tail": True,
    "proof": {},
}
STATE_V1 = {
    "version": 1,
    "validations": 2,
    "requested": False,
    "fixes": [
        {
            "loader": 0,
            "index": 5,
            "key": 11,
            "size": 16,
            "inputs": torch.tensor([[1.0, 3.0]]),
            "label": torch.tensor([1]),
        }
    ],
    "shaped": torch.tensor([1124419759778077759, 11]),
    "result": {
        "status": "OPTIMAL",
        "patch": PATCH_V1,
        "message": "Repaired.",
        "objective": 1.5,
        "lower_bound": 1.5,
        "layer": "",
        "norm": "l1",
        "solver": "cbc",
        "precision": "float32",
        "conflicts": (),
        "culprits": (),
        "timings": {"total": 0.1},
        "counts": {"rows": 1},
        "timed_out": False,
    },
    "round": {
        "outcome": "REPAIRED",
        "message": "Fixed.",
        "has_result": True,
        "metrics": {"efficacy": 0.5},
        "dropped": [[0, 7]],
    },
}


def test_version_1_of_the_callbacks_state_opens():
    callback = lr.RepairCallback(every_n_validations=3, holdout=0, roles=["repair", "drawdown"])
    callback.load_state_dict(STATE_V1)
    assert (callback.metrics, callback.round.dropped) == ({"repair/efficacy": 0.5}, ((0, 7),))
    assert callback.result.patch.apply(identity_layer())(torch.tensor([1.0, 0.0])).tolist() == [1.0, 1.5]

    # The count goes on, the fix is kept, and the sample whose key is listed is not measured on.
    failing = loader(torch.tensor([[1.0, 4.0]]), torch.tensor([0]))
    measuring = loader(torch.tensor([[2.0, 1.0], [3.0, 1.0]]), torch.tensor([0, 0]))
    validate(callback, lr.RepairableModule(identity_layer()), [failing, measuring])
    assert right(callback.result.model, torch.tensor([[1.0, 3.0], [1.0, 4.0]]), torch.tensor([1, 0])).all()
    assert callback.round.sets["drawdown"].inputs.tolist() == [[3.0, 1.0]]


def test_version_1_of_the_wrappers_checkpoint_opens(tmp_path):
    saved = {"version": 1, "patch": PATCH_V1, "serve": "repaired"}
    checkpoint = {
        "state_dict": {"weight": torch.eye(2)},
        "pytorch-lightning_version": "2.6.0",
        "lightning_repair": saved,
    }
    torch.save(checkpoint, tmp_path / "a.ckpt")
    module = lr.RepairableModule(nn.Linear(2, 2, bias=False))
    (outputs,) = make_trainer().predict(module, loader(torch.tensor([[1.0, 0.0]])), ckpt_path=tmp_path / "a.ckpt")
    assert outputs.tolist() == [[1.0, 1.5]]


def test_a_newer_version_is_refused():
    with pytest.raises(lr.RepairError, match="Upgrade"):
        lr.RepairCallback().load_state_dict(STATE_V1 | {"version": 2})
    with pytest.raises(lr.RepairError, match="Upgrade"):
        lr.RepairableModule(identity_layer()).on_load_checkpoint({"lightning_repair": {"version": 2}})
