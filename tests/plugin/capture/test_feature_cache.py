"""A repair of the head on cached features is a repair of the whole model."""

import pytest
import torch
from torch import nn

import lightning_repair as lr
from lightning_repair.deadline import Deadline
from lightning_repair.models.copying import exact_eval_mode
from lightning_repair.pipeline.feature_cache import Disagreement, FeatureCache, Head
from lightning_repair.pipeline.run import RepairRun
from lightning_repair.pipeline.strategies import drop_conflicts, fine_tuning

from ..kit import Lit, loader, noisy, trained, validate

X, Y = noisy(20)


def test_a_patch_for_the_head_fits_the_model():
    model = nn.Sequential(*trained(), nn.LogSoftmax(1))
    with exact_eval_mode():
        cache = FeatureCache(model, Head.of(model, "4", X[:2], 1000))
        cache.features["all"], outputs = cache.run(X.split(7))
        torch.testing.assert_close(outputs, model(X))
        patch = lr.repair(cache.head, lr.Points(cache.features["all"], lr.Labels(Y)), norm="l2").patch
        repaired = cache.for_whole_model(patch).apply(model)
        torch.testing.assert_close(cache.outputs("all", patch), repaired(X))
    assert torch.equal(repaired(X).argmax(1), Y)


def test_a_step_after_the_layer_that_the_example_does_not_show_is_noticed():
    model = nn.Sequential(*trained(), nn.Hardtanh(-100, 100))
    with exact_eval_mode():
        cache = FeatureCache(model, Head.of(model, "4", X[:2], 1000))
        with pytest.raises(Disagreement):
            cache.run([1000 * X])


@pytest.mark.parametrize(("callback", "strategy"), [(lr.RepairCallback, drop_conflicts), (lr.ModelRepair, fine_tuning)])
def test_a_round_that_starts_again_gets_only_the_time_that_is_left(callback, strategy, monkeypatch):
    def measure(run, *arguments, original=RepairRun.measure):
        if run.use_head:
            raise Disagreement
        return original(run, *arguments)

    def deadline(limit, *arguments):
        limits.append(limit)
        return Deadline(limit, *arguments)

    limits = []
    monkeypatch.setattr(RepairRun, "measure", measure)
    monkeypatch.setattr(strategy, "Deadline", deadline)
    validate(callback(layer="model.4", time_limit=500), Lit(), loader(X, Y))
    assert limits[0] == 500 > limits[-1]
