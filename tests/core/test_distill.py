"""`distill=True`: fewer changed predictions than the exact repair, for every kind of specification."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional

import lightning_repair as lr
from lightning_repair.core.distillation import distiller
from lightning_repair.core.distillation.activations import ActivationCache
from lightning_repair.models.copying import exact_eval_mode
from lightning_repair.models.runner import Runner


@pytest.fixture
def short(monkeypatch):
    """Short descents, for the tests that are not about quality."""
    monkeypatch.setattr(distiller, "_STEPS", 10)
    monkeypatch.setattr(distiller, "_FEWEST_STEPS", 10)
    monkeypatch.setattr(distiller, "_RATE_TRIES", 0)
    monkeypatch.setattr(distiller, "_LONGER", 1)


def mlp(outputs=3, *tail):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 24), nn.ReLU(), nn.Linear(24, outputs), *tail).eval()
    model[2].weight.data *= 8
    return model


def distilled(model, spec, layer="all", **options):
    result = lr.repair(model, spec, layer, norm="l2", distill=True, progress=False, **options)
    assert result.status is lr.Status.FEASIBLE, result.message
    assert result.patch.is_plain
    assert lr.verify(result.model, spec).holds
    again = result.patch.apply(model).state_dict()
    assert all(value.equal(again[name]) for name, value in result.model.state_dict().items())
    return result


@torch.no_grad()
def wrong_labels(model, count, margin=0.2):
    inputs = torch.randn(count, 6)
    return lr.Points(inputs, lr.Labels(model(inputs).argmin(1), margin))


@torch.no_grad()
def changed(model, other, inputs):
    return float((model(inputs).argmax(1) != other(inputs).argmax(1)).float().mean())


def test_fewer_unseen_predictions_change_than_with_the_exact_repair(monkeypatch):
    monkeypatch.setattr(distiller, "_GOOD_ENOUGH", 1.0)
    model = mlp()
    spec, reference, unseen = wrong_labels(model, 4), torch.randn(4000, 6), torch.randn(20_000, 6)
    exact = lr.repair(model, spec, "all", norm="l2", reference=reference)
    result = distilled(model, spec, reference=reference)
    assert changed(model, result.model, unseen) < 0.7 * changed(model, exact.model, unseen)
    assert result.metrics.changed.total == 800
    assert result.metrics.regressions is None
    assert result.metrics.changed.value == pytest.approx(changed(model, result.model, unseen), abs=0.04)


def test_it_is_seeded_and_disturbs_neither_the_random_state_nor_the_statistics(short):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 24), nn.BatchNorm1d(24), nn.ReLU(), nn.Dropout(), nn.Linear(24, 3))
    model(torch.randn(64, 6) + 1)
    spec, reference = wrong_labels(copy.deepcopy(model).eval(), 4), torch.randn(300, 6)
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    first = distilled(model, spec, reference=reference)
    assert torch.get_rng_state().equal(state)
    assert model.training
    torch.manual_seed(1)
    second = distilled(model, spec, reference=iter(reference[None]))
    assert all(delta.equal(second.patch.deltas[name]) for name, delta in first.patch.deltas.items())
    assert all(value.equal(before[name]) for name, value in [*model.state_dict().items(), *first.model.named_buffers()])
    assert all(weight.requires_grad for weight in [*model.parameters(), *first.model.parameters()])


X = torch.randn(2, 6, generator=torch.Generator().manual_seed(1))
KINDS = {
    "binary": (mlp(1), lr.Points(X, lr.Labels([0, 1], 2.0))),
    "threshold": (mlp(1, nn.Sigmoid()), lr.Points(X, lr.Labels([1, 1], threshold=0.95))),
    "multilabel": (mlp(3), lr.Points(X, lr.MultiLabel([[1, 0, -1], [0, 1, 1]], 1.0))),
    "softmax": (mlp(3, nn.Softmax(1)), lr.Points(X, lr.AnyLabel([[0], [1, 2]], 3.0))),
    "regression": (mlp(2), lr.Points(X, lr.Bounds(3.0, 3.1))),
    "positions": (mlp(12, nn.Unflatten(1, (4, 3))), lr.Points(X, lr.Labels([[0, 1, 2, -100], [2, 2, -100, 0]]))),
    "segments": (mlp(), lr.Segments(X[:1], X[1:], lr.Labels(1, 1.0))),
    "polygons": (mlp(), lr.Polygons([X[0] + 0.3 * torch.eye(6)[:3]], lr.Labels(1, 2.0))),
    "boxes": (mlp(), lr.Boxes.around(X, 0.02, lr.Labels([1, 2], 1.0))),
    "bfloat16": (mlp().bfloat16(), lr.Points(X, lr.Labels([1, 2], 2.0))),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_specification_is_distilled(short, kind):
    model, spec = KINDS[kind]
    torch.manual_seed(0)
    assert not lr.verify(model, spec).holds
    result = distilled(model, spec, reference=torch.randn(200, 6))
    assert result.counts["descents"] > 0
    assert (result.metrics.output_change if kind == "regression" else result.metrics.changed.total) > 0


@pytest.mark.parametrize("layer", [None, "0", "auto"])
def test_one_layer_is_distilled_within_its_limit_and_keeps_what_it_must(short, layer):
    model = mlp()
    spec, kept = wrong_labels(model, 2), torch.randn(10, 6)
    result = distilled(model, spec, layer, reference=torch.randn(200, 6), keep=iter([kept]), max_change=1.5)
    assert len(result.patch.deltas) == 2
    assert not changed(model, result.model, kept)
    assert all(
        (new - old).abs().max() <= 1.5 for new, old in zip(result.model.parameters(), model.parameters(), strict=True)
    )


def test_labels_give_the_negative_flips(short):
    model = mlp()
    spec, inputs = wrong_labels(model, 4), torch.randn(500, 6)
    metrics = distilled(model, spec, reference=(inputs, model(inputs).argmax(1))).metrics
    assert metrics.regressions == metrics.drawdown == metrics.changed
    assert metrics.changed.count > 0


def test_no_data_gives_a_warning_and_no_figures(short):
    model = mlp()
    with pytest.warns(UserWarning, match="No ordinary data"):
        assert distilled(model, wrong_labels(model, 3)).metrics.changed is None


def test_contradictions_are_proved_and_time_limits_are_kept():
    model, reference = mlp(), torch.randn(50, 6)
    spec = lr.Points(X[[0, 1, 0]], lr.Labels([0, 1, 2]))
    result = lr.repair(model, spec, "all", reference=reference, distill=True)
    assert result.status is lr.Status.INFEASIBLE
    assert result.conflicts == (0, 2)
    assert result.model is None
    result = lr.repair(model, spec.take([0, 1]), "all", reference=reference, distill=True, time_limit=0)
    assert result.timed_out
    assert result.model is None


def test_the_cases_hold_in_the_deployed_format(short):
    model = mlp()
    spec = wrong_labels(model, 8, margin=0.001)
    result = distilled(model, spec, reference=iter([torch.randn(200, 6)]), deploy="bfloat16")
    outputs = copy.deepcopy(result.model).bfloat16()(spec.inputs.bfloat16())
    assert outputs.argmax(1).equal(spec.requirement.labels)
    assert len(result.deployed) == 1


class Skipping(nn.Module):
    """The head reads an early layer, a late one and a mask, and an activation works in place."""

    def __init__(self):
        super().__init__()
        self.table, self.early = nn.Embedding(50, 256), nn.Linear(256, 512)
        self.middle, self.late, self.head = nn.Linear(512, 512), nn.Linear(512, 512), nn.Linear(512, 3)
        self.late.register_forward_hook(lambda module, args, output: 2 * output)

    def forward(self, input_ids, attention_mask):
        early = self.early(self.table(input_ids))
        late = functional.relu(self.late(self.middle(early).relu()), inplace=True)
        return self.head(((early + late) * attention_mask[..., None]).mean(1))


def tokens(count, length):
    mask = torch.arange(length) < torch.randint(2, length + 1, (count, 1))
    return {"input_ids": torch.randint(50, (count, length)), "attention_mask": mask.long()}


def test_cached_activations_give_the_values_of_the_whole_model_at_less_cost():
    torch.manual_seed(0)
    model, batch = Skipping().eval(), tokens(7, 4)
    with exact_eval_mode():
        whole = Runner(model, batch).samples(batch, ("head.weight",), scores=True)
        cached, weights = ActivationCache(model, whole)(whole, lambda: None), {"head.weight": torch.randn(3, 512)}
        expected = whole.run(weights, batch)
        for layer in (model.early, model.middle, model.late):
            layer.weight.zero_()
        torch.testing.assert_close(cached.run(weights, cached.inputs), expected)
    assert not any("forward" in vars(module) for module in model.modules())


def test_token_batches_of_several_lengths_are_distilled(short):
    torch.manual_seed(0)
    model, cases = Skipping().eval(), tokens(3, 4)
    spec = lr.Points(cases, lr.Labels(model(**cases).argmin(1)))
    assert distilled(model, spec, "head", reference=[tokens(30, 4), tokens(30, 5)]).counts["descents"] > 0


def test_when_time_runs_out_during_a_descent_the_best_checked_repair_is_returned(monkeypatch):
    model, now = mlp(), [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])

    def pass_time(line):
        now[0] += 100 * line.startswith("distilling")

    spec, options = wrong_labels(model, 3), {"distill": True, "time_limit": 60, "progress": pass_time}
    result = lr.repair(model, spec, "all", norm="l2", reference=torch.randn(100, 6), **options)
    assert (result.status, result.counts["descents"], now) == (lr.Status.FEASIBLE, 0, [100])
    assert lr.verify(result.model, spec).holds
