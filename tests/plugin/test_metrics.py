"""The logged metrics, against a count made outside the callback."""

import pytest
import torch
from torch import nn

import lightning_repair as lr
from lightning_repair.pipeline.hashing import content_keys, split_fraction
from lightning_repair.plugin import Outcome

from .kit import Lit, blobs, fit, indices, loader, noisy, right, same_weights, validate, weights


def test_no_arguments_repairs_and_logs_what_can_be_recounted():
    (x, y), module, callback = noisy(), Lit(), lr.RepairCallback()
    before = weights(module)
    logged = validate(callback, module, loader(x, y)).callback_metrics

    held = torch.zeros(len(x), dtype=torch.bool)
    held[indices(callback, "drawdown")] = True
    was, now = right(module, x, y), right(callback.result.model, x, y)
    assert indices(callback, "repair") == (~was & ~held).nonzero()[:, 0].tolist()
    assert now[~was & ~held].all()
    expected = {
        "status": 0,
        "efficacy": 1,
        "generalization": now[held & ~was].double().mean(),
        "drawdown": was[held].double().mean() - now[held].double().mean(),
        "regressions": (was & ~now)[held].double().mean(),
        "repair_size": (~was & ~held).sum(),
        "reference_size": (was & ~held).sum(),
        "generalization_size": (held & ~was).sum(),
        "drawdown_size": held.sum(),
        "objective": callback.result.objective,
        "largest_change": max(delta.abs().max() for delta in callback.result.patch.deltas.values()),
    }
    assert {name: float(logged[f"repair/{name}"]) for name in expected} == pytest.approx(
        {name: float(value) for name, value in expected.items()}
    )
    assert logged["repair/seconds"] >= logged["repair/seconds_solver"] > 0
    assert same_weights(before, weights(module))
    assert torch.equal(callback.result.patch.apply(module)(x), callback.result.model(x))
    measured = callback.round.sets["drawdown"]
    assert torch.equal(measured.inputs, x[held])
    assert torch.equal(measured.after.argmax(1) == measured.labels, now[held])


def test_without_holdout_and_reference_it_is_the_papers_method():
    (x, y), module, callback = noisy(60), Lit(), lr.RepairCallback(holdout=0, reference=False)
    logged = validate(callback, module, loader(x, y)).callback_metrics
    wrong = ~right(module, x, y)
    direct = lr.repair(module, lr.Points(x[wrong], lr.Labels(y[wrong])))
    assert callback.result.objective == pytest.approx(direct.objective, rel=1e-4)
    assert not {"repair/generalization", "repair/drawdown", "repair/regressions"} & logged.keys()


def test_reference_is_the_passing_inputs_that_are_not_held_out():
    (x, y), module, callback = noisy(60), Lit(), lr.RepairCallback(norm="l2")
    validate(callback, module, loader(x, y))
    free = right(module, x, y)
    free[indices(callback, "drawdown")] = False
    failures = indices(callback, "repair")
    direct = lr.repair(module, lr.Points(x[failures], lr.Labels(y[failures])), norm="l2", reference=x[free])
    assert callback.result.objective == pytest.approx(direct.objective, rel=1e-4)


def _held_out(x, y, **options):
    callback = lr.RepairCallback(norm="l2", max_failures=3)
    validate(callback, Lit(), loader(x, y, **options))
    return sorted(callback.round.sets["drawdown"].inputs.tolist())


def test_the_split_ignores_order_batch_size_and_failure():
    x, y = noisy()
    held = _held_out(x, y)
    assert _held_out(x, y, batch_size=7, shuffle=True) == held
    assert _held_out(x, (y + 1) % 4) == held
    assert _held_out(x.repeat(2, 1), torch.cat([y, (y + 1) % 4])) == sorted(held * 2)


@pytest.mark.parametrize(
    "inputs",
    [
        torch.randn(4000, 3, 5, generator=torch.Generator().manual_seed(0)),
        torch.arange(4000),
        torch.arange(4000.0)[:, None],
        ((torch.arange(4000)[:, None] >> torch.arange(12)) & 1).float().reshape(-1, 3, 4),
        1 - 2 * ((torch.arange(4000)[:, None] >> torch.arange(12)) & 1).float(),
    ],
)
def test_keys_are_distinct_and_split_evenly(inputs):
    keys = content_keys(inputs)
    assert len(keys.unique()) == len(inputs)
    assert (split_fraction(keys) < 0.25).double().mean() == pytest.approx(0.25, abs=0.025)


def test_keys_ignore_precision_and_padding():
    x = torch.randn(5, 2, 3)
    assert torch.equal(content_keys(x), content_keys(nn.functional.pad(x.double(), (0, 2, 0, 4))))
    plain = {"input_ids": torch.tensor([[5, 6, 7]]), "attention_mask": torch.tensor([[1, 1, 1]])}
    left = {"attention_mask": torch.tensor([[0, 0, 1, 1, 1]]), "input_ids": torch.tensor([[1, 1, 5, 6, 7]])}
    assert content_keys(plain) == content_keys(left)
    assert content_keys(plain) != content_keys({**plain, "input_ids": torch.tensor([[5, 7, 6]])})


def test_identify_keeps_the_split_under_random_augmentation():
    class Augmented(Lit):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] + 0.1 * torch.randn_like(batch[0]), *batch[1:]

    callback, held = lr.RepairCallback(norm="l2", read_batch=lambda b: b[:2], identify=lambda b: b[2]), []
    for _ in range(2):
        validate(callback, Augmented(), loader(*noisy(60), torch.arange(60)))
        held.append(indices(callback, "drawdown"))
    assert held[0] == held[1]


def test_roles():
    sets = [noisy(40), noisy(60, seed=2), blobs(50, seed=3), blobs(30, seed=4), (torch.zeros(3),)]
    roles = ["repair", "generalization", "drawdown", "reference", "ignore"]

    class Tolerant(Lit):
        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            return self(batch[0]) if len(batch) > 1 else None

    module, callback = Tolerant(), lr.RepairCallback(roles=roles)
    validate(callback, module, [loader(*data) for data in sets])
    was, now = ([right(model, *data) for data in sets[:3]] for model in (module, callback.result.model))
    assert now[0][~was[0]].all()
    metrics = callback.round.metrics
    assert metrics["generalization"] == pytest.approx(float(now[1][~was[1]].double().mean()))
    assert metrics["regressions"] == pytest.approx(float((was[2] & ~now[2]).double().mean()))
    assert (metrics["repair_size"], metrics["reference_size"], metrics["drawdown_size"]) == ((~was[0]).sum(), 30, 50)


def test_roles_by_name_and_copies_of_fitted_samples_are_not_counted():
    (x, y), (clean_x, clean_y) = noisy(60), blobs(40, seed=3)
    both = loader(torch.cat([x, clean_x]), torch.cat([y, clean_y]))
    standing = lr.Points(clean_x[:2], lr.Labels(clean_y[:2]))
    callback = lr.RepairCallback(roles={"clean": "drawdown"}, holdout=0, keep=clean_x[2:5], spec=standing)
    validate(callback, Lit(), {"fog": loader(x, y), "clean": both})
    assert indices(callback, "drawdown", 1) == list(range(65, 100))


def test_several_loaders_without_roles_are_pooled():
    first, second, module, callback = noisy(30), noisy(30, seed=2), Lit(), lr.RepairCallback(holdout=0)
    fit([callback], module, [loader(*first), loader(*second)], max_epochs=1)
    for number, data in enumerate((first, second)):
        assert indices(callback, "repair", number) == (~right(module, *data)).nonzero()[:, 0].tolist()


@pytest.mark.parametrize("bound", [{"max_failures": 20, "max_samples": 100}, {"max_bytes": 4 * 20 * 40}])
def test_bounded_capture_is_an_even_sample_whatever_the_order(bound):
    x, y = noisy(2000)
    module, taken = Lit(), []
    for order in (torch.arange(2000), torch.arange(2000).flip(0)):
        callback = lr.RepairCallback(norm="l2", **bound)
        validate(callback, module, loader(x[order], y[order], batch_size=250))
        taken.append(sorted(order[indices(callback, "repair")].tolist()))
    free_failures = ~right(module, x, y) & (split_fraction(content_keys(x)) >= 0.25)
    assert taken[0] == taken[1]
    assert len(taken[0]) == 20
    assert 5 <= sum(index < 1000 for index in taken[0]) <= 15
    assert callback.round.metrics["left_out"] == free_failures.sum() - 20
    assert callback.round.metrics["left_out_others"] > 0
    # The drawdown set is not skewed towards the failures that are captured beside it.
    assert callback.round.sets["drawdown"].accuracy_before == pytest.approx(0.72, abs=0.2)


def test_no_failures_is_explained_and_logs_no_empty_metric():
    module, callback, x = Lit(), lr.RepairCallback(), noisy(40)[0]
    logged = validate(callback, module, loader(x, module(x).argmax(1))).callback_metrics
    assert callback.result is None
    assert "No failures" in callback.round.message
    assert logged["repair/status"] == Outcome.NO_FAILURES
    assert "repair/efficacy" not in logged


def test_inputs_that_are_not_finite_are_counted_and_passed_over():
    (x, y), callback = noisy(40), lr.RepairCallback(holdout=0)
    x[3, 0], x[7, 1] = torch.nan, torch.inf
    validate(callback, Lit(), loader(x, y))
    assert (callback.round.metrics["non_finite"], callback.round.metrics["efficacy"]) == (2, 1)
