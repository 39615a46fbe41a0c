"""Conflicts, the standing specification, applying, rejecting, and rounds that go wrong."""

import itertools

import pulp
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn

import lightning_repair as lr
from lightning_repair.plugin import Outcome

from .kit import Lit, Spy, blobs, fit, indices, loader, noisy, right, same_weights, trained, validate, weights

X, Y = noisy(64)
WRONG = ~right(trained(), X, Y)
FIRST = int(WRONG.nonzero()[0])


def third_class(index):
    """Neither the label nor the prediction."""
    return next(c for c in range(4) if c not in (Y[index], trained()(X[index]).argmax()))


@pytest.mark.parametrize("options", [{}, {"requirement": lr.Labels}, {"layer": "model.2", "plain": True, "norm": "l2"}])
def test_a_contradictory_label_is_dropped_and_listed(options):
    extra = X[[FIRST, FIRST]], torch.tensor([Y[FIRST], third_class(FIRST)])
    callback = lr.RepairCallback(holdout=0, **options)
    validate(callback, Lit(), [loader(X, Y), loader(*extra)])
    assert callback.round.dropped == ((1, 1),)
    assert "(1, 1)" in callback.round.message
    assert right(callback.result.model, X, Y)[WRONG].all()
    assert callback.round.metrics["efficacy"] == pytest.approx(1 - 1 / (int(WRONG.sum()) + 2))


@pytest.mark.parametrize("seed", range(4))
def test_few_are_dropped_when_the_layer_cannot_fit_all(seed):
    """A threshold on a line: the fewest to drop can be found by trying every one."""
    network = nn.Linear(1, 1)
    nn.init.zeros_(network.weight), nn.init.zeros_(network.bias)
    generator, x = torch.Generator().manual_seed(seed), torch.linspace(-1, 1, 40)[:, None]
    y = ((x[:, 0] > 0) ^ (torch.rand(40, generator=generator) < 0.15)).long()
    callback = lr.RepairCallback(holdout=0)
    validate(callback, Lit(network), loader(x, y))
    fewest = min(
        int(((torch.arange(40) >= cut) ^ flip != y).sum()) for cut, flip in itertools.product(range(41), (False, True))
    )
    unfixed = ((callback.result.model(x)[:, 0] > 0) != y).nonzero()[:, 0].tolist()
    assert [dropped.index for dropped in callback.round.dropped] == unfixed
    assert fewest <= len(unfixed) <= fewest + 2


@pytest.mark.parametrize("options", [{"layer": "model.4.bias"}, {"max_change": 0.05}])
def test_no_dropped_failure_could_have_been_kept(options, monkeypatch):
    monkeypatch.setattr("lightning_repair.pipeline.strategies.drop_conflicts._RETRY_SECONDS", 600)
    callback, module = lr.RepairCallback(holdout=0, reference=False, solver="highs", **options), Lit()
    validate(callback, module, loader(X[:32], Y[:32]))
    dropped = [index for _, index in callback.round.dropped]
    kept = sorted(set(indices(callback, "repair")) - set(dropped))
    assert len(dropped) > 1
    for index in dropped:
        spec = lr.Points(X[[*kept, index]], lr.Labels(Y[[*kept, index]]))
        assert lr.repair(module, spec, solver="highs", **options).status is lr.Status.INFEASIBLE


def test_the_standing_specification_wins_over_a_failure():
    standing = lr.Points(X[[FIRST]], lr.Labels(third_class(FIRST)))
    callback = lr.RepairCallback(holdout=0, spec=standing)
    validate(callback, Lit(), loader(X, Y))
    assert lr.verify(callback.result.model, standing).holds
    assert callback.round.dropped == ((0, FIRST),)


def test_standing_segments_hold_beside_the_failures():
    clean, labels = blobs(2, seed=8, noise=0.0)
    ends = torch.stack([X[WRONG & (label == Y)][0] for label in labels])
    standing = lr.Segments(clean, ends, lr.Labels(labels))
    assert not lr.verify(trained(), standing).holds
    callback = lr.RepairCallback("model.2", norm="l2", spec=[standing])
    fit([callback], Lit(), max_epochs=1)
    for fraction in torch.linspace(0, 1, 50):
        assert right(callback.result.model, clean.lerp(ends, fraction), labels).all()
    assert callback.round.metrics["efficacy"] == 1


def test_a_standing_specification_is_repaired_with_no_failures():
    standing, module = lr.Points(X[[FIRST]], lr.Labels(Y[[FIRST]])), Lit()
    callback = lr.RepairCallback(spec=standing, apply=True)
    data = loader(*blobs(8, noise=0.0))
    for outcome in (Outcome.REPAIRED, Outcome.NO_FAILURES):
        validate(callback, module, data)
        assert callback.round.outcome is outcome
    assert lr.verify(module, standing).holds


@pytest.mark.parametrize(
    "options",
    [{"spec": lr.Points(X[[0, 0]], lr.Labels([0, 1]))}, {"max_change": 1e-7, "max_failures": 3}],
    ids=["standing", "limit"],
)
def test_an_infeasible_repair_is_explained_and_training_goes_on(options):
    callback, spy = lr.RepairCallback(**options), Spy()
    with pytest.warns(UserWarning, match="infeasible"):
        fit([callback, spy], Lit())
    assert spy.statuses == [Outcome.INFEASIBLE] * 2
    assert (callback.result.status, callback.result.model, callback.round.dropped) == (lr.Status.INFEASIBLE, None, ())
    assert spy.seen[-1]["repair/efficacy"] == 0
    assert "repair/drawdown" not in spy.seen[-1]


class Broken(pulp.PULP_CBC_CMD):
    def actualSolve(self, *args, **kwargs):
        raise pulp.PulpSolverError("the solver crashed")


def out_of_memory(*args, **kwargs):
    raise torch.OutOfMemoryError("out of memory")


@pytest.mark.parametrize(
    ("options", "patched", "outcome", "says"),
    [
        ({"solver": Broken(msg=False)}, None, Outcome.GAVE_UP, "Gave up"),
        ({"time_limit": 0}, None, Outcome.GAVE_UP, "time limit"),
        ({}, "pipeline.strategies.drop_conflicts.repair", Outcome.ERROR, "out of memory"),
        ({}, "pipeline.captured.split_rows", Outcome.ERROR, "out of memory"),
    ],
)
def test_trouble_during_fit_warns_and_training_goes_on(options, patched, outcome, says, monkeypatch):
    if patched:
        monkeypatch.setattr(f"lightning_repair.{patched}", out_of_memory)
    callback, spy, module, plain = lr.RepairCallback(**options), Spy(), Lit(), Lit()
    with pytest.warns(UserWarning, match=says):
        fit([callback, spy], module)
    fit([], plain)
    assert spy.statuses == [outcome] * 2
    assert callback.result.status is lr.Status.UNKNOWN
    assert same_weights(weights(plain), weights(module))


def test_a_bad_label_deep_in_the_data_stops_validate_but_not_fit():
    data, spy = loader(X, torch.cat([Y[:-1], torch.tensor([9])])), Spy()
    with pytest.raises(lr.RepairError, match="out of range"):
        validate(lr.RepairCallback(), Lit(), data)
    with pytest.warns(UserWarning, match="out of range"):
        fit([lr.RepairCallback(), spy], Lit(), data)
    assert spy.statuses == [Outcome.ERROR] * 2


def test_diverged_weights_do_not_stop_fit():
    class Diverging(Lit):
        def on_train_epoch_start(self):
            nn.init.constant_(self.model[0].weight, torch.nan)

    callback = lr.RepairCallback()
    with pytest.warns(UserWarning, match="No repair"):
        assert fit([callback], Diverging()).current_epoch == 2
    assert callback.result.model is None


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"layer": "fc9"}, "model.0, model.2, model.4"),
        ({"layer": "unused"}, "does not depend"),
        ({"layer": "model.2", "apply": True}, "plain=True"),
        ({"roles": ["repair", "drawdown"]}, "2 roles for 1"),
        ({"roles": {"fog": "repair"}}, "no validation loader"),
        ({"roles": ["drawdown"]}, "role 'repair'"),
        ({"task": "binary"}, "does not fit"),
        ({"task": "regression"}, "tolerance"),
        ({"submodule": "net"}, "model, unused"),
        ({"read_batch": lambda batch: batch["x"], "when": "fit_end"}, "read_batch raised"),
        ({"is_failure": lambda outputs, labels: outputs}, "one boolean"),
    ],
)
def test_bad_input_stops_fit_before_any_training(options, says):
    module = Lit()
    module.unused = nn.Linear(2, 2)
    before = weights(module)
    with pytest.raises(lr.RepairError, match=says):
        fit([lr.RepairCallback(**options)], module)
    assert same_weights(before, weights(module))


@pytest.mark.parametrize(
    "options",
    [
        *({"norm": "l3"}, {"solver": "none"}, {"holdout": 1}, {"when": "never"}, {"roles": ["test"]}, {"task": "rank"}),
        *({"every_n_validations": 0}, {"max_bytes": 0.5}, {"max_drawdown": 5}, {"tolerance": -1}, {"margin": -1}),
        *({"read_batch": 3}, {"spec": []}, {"layer": "auto", "apply": True}, {"reference": iter([])}, {"keep": True}),
    ],
)
def test_bad_arguments_are_refused_at_once(options):
    with pytest.raises(lr.RepairError):
        lr.RepairCallback(**options)


def test_a_patch_is_refused_once_training_has_moved_on():
    module, callback = Lit(), lr.RepairCallback()
    validate(callback, module, loader(X, Y))
    fit([], module)
    with pytest.raises(lr.RepairError, match="other weights"):
        callback.result.patch.apply(module)


@pytest.mark.parametrize("options", [{}, {"layer": "model.2", "plain": True, "norm": "l2"}])
def test_apply_writes_into_the_parameters_that_the_optimizer_holds(options):
    module, callback = Lit(), lr.RepairCallback(holdout=0, apply=True, **options)
    parameters = list(module.parameters())
    validate(callback, module, loader(X, Y))
    assert right(module, X, Y)[WRONG].all()
    assert same_weights(weights(module), weights(callback.result.model))
    assert all(now is before for now, before in zip(module.parameters(), parameters, strict=True))
    fit([], module)


@pytest.mark.parametrize(
    ("when", "saving", "options"),
    [
        ("validation", {}, {}),
        ("validation", {"monitor": "repair/efficacy", "mode": "max"}, {"max_epochs": 1}),
        ("validation", {"every_n_train_steps": 2, "save_last": True}, {}),
        ("validation", {"save_weights_only": True}, {"val_check_interval": 2}),
        ("fit_end", {"save_last": "link"}, {}),
        ("fit_end", {"monitor": "step", "mode": "max", "save_last": True}, {}),
    ],
)
def test_the_saved_file_holds_the_applied_repair(when, saving, options, tmp_path):
    callback, saver = lr.RepairCallback(apply=True, holdout=0, when=when), ModelCheckpoint(tmp_path, **saving)
    fit([saver, callback], Lit(), enable_checkpointing=True, **options)
    for path in filter(None, (saver.best_model_path, saver.last_model_path)):
        assert same_weights(torch.load(path, weights_only=True)["state_dict"], weights(callback.result.model))


def test_an_earlier_best_checkpoint_is_not_overwritten(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="step", mode="min")
    with pytest.warns(UserWarning, match="no checkpoint holds"):
        fit([saver, lr.RepairCallback(apply=True, when="fit_end")], Lit(), enable_checkpointing=True)
    assert torch.load(saver.best_model_path)["global_step"] == 4


def test_only_one_callback_may_apply():
    with pytest.raises(lr.RepairError, match="Set it on one"):
        fit([lr.RepairCallback(apply=True), lr.RepairCallback(apply=True, name="other")], Lit())


def test_a_decoupled_repair_is_not_applied_when_the_first_batch_shows_nothing():
    labels = torch.cat([torch.full((32,), -100), Y[32:]])
    with pytest.raises(lr.RepairError, match="plain=True"):
        validate(lr.RepairCallback("model.2", apply=True, norm="l2"), Lit(), loader(X, labels))


def test_max_drawdown_rejects_on_a_split_of_its_own():
    (x, y), module = noisy(300), Lit()
    lenient = lr.RepairCallback(max_drawdown=1, reference=False, norm="l2")
    validate(lenient, module, loader(x, y))
    metrics = lenient.round.metrics
    passing = 300 - sum(metrics[f"{name}_size"] for name in ("repair", "selection", "drawdown"))
    selection = right(module, x, y).sum() - passing - lenient.round.sets["drawdown"].right_before.sum()
    rest = torch.ones(300, dtype=torch.bool)
    rest[indices(lenient, "repair") + indices(lenient, "drawdown")] = False
    assert (rest & ~right(module, x, y)).sum() == metrics["selection_size"] - selection > 0
    assert metrics["selection_drawdown"] > 0.02

    before = weights(module)
    strict = lr.RepairCallback(max_drawdown=0.02, reference=False, norm="l2", apply=True)
    with pytest.warns(UserWarning, match="rejected"):
        validate(strict, module, loader(x, y))
    assert (strict.round.outcome, strict.result.model, strict.result.patch) == (Outcome.REJECTED, None, None)
    assert same_weights(before, weights(module))


def test_the_layer_can_be_chosen_on_a_selection_loader():
    chosen_on, module = blobs(40, seed=3), Lit()
    callback = lr.RepairCallback("auto", roles=["repair", "selection"], norm="l2", max_drawdown=1)
    validate(callback, module, [loader(X, Y), loader(*chosen_on)])
    lost = right(module, *chosen_on).double().mean() - right(callback.result.model, *chosen_on).double().mean()
    assert "selection split" in callback.result.message
    assert callback.round.metrics["selection_drawdown"] == pytest.approx(float(lost))


@pytest.mark.parametrize("apply", [True, False])
def test_later_rounds_keep_earlier_fixes_and_never_measure_on_them(apply):
    later = noisy(64, seed=2)
    forgetful, module = lr.RepairCallback(holdout=0, apply=apply), Lit()
    validate(forgetful, module, loader(X, Y))
    forgetful = lr.RepairCallback(holdout=0)
    validate(forgetful, module, loader(*later))
    assert not right(forgetful.result.model, X, Y)[WRONG].all()

    callback, module, fresh = lr.RepairCallback(holdout=0, apply=apply, roles={1: "drawdown"}), Lit(), blobs(10)
    validate(callback, module, [loader(X, Y), loader(*fresh)])
    validate(callback, module, [loader(*later), loader(torch.cat([X, fresh[0]]), torch.cat([Y, fresh[1]]))])
    assert right(callback.result.model, X, Y)[WRONG].all()
    assert callback.round.metrics["efficacy"] == 1
    assert indices(callback, "drawdown", 1) == list(range(64, 74))


def test_an_earlier_fix_outranks_a_later_contradiction():
    callback, module = lr.RepairCallback(holdout=0, apply=True, requirement=lr.Labels), Lit()
    validate(callback, module, loader(X, Y))
    validate(callback, module, loader(X[[FIRST]], torch.tensor([third_class(FIRST)])))
    assert callback.round.dropped == ((0, 0),)
    assert callback.round.metrics["efficacy"] == 0
    assert right(module, X, Y)[WRONG].all()


def test_a_repair_that_does_harm_gets_a_warning():
    with pytest.warns(UserWarning, match="worse"):
        validate(callback := lr.RepairCallback(margin=1.0), Lit(), loader(*noisy(300)))
    assert callback.metrics["repair/drawdown"] > 0.01
