"""Batches that cannot be cut into samples, in the styles of the graph, molecule and forecasting libraries."""

from types import SimpleNamespace

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

import lightning_repair as lr

from ..kit import CLASSES, FEATURES, indices, make_trainer, validate
from .graphs import (
    Module,
    X,
    Y,
    graph_classifier,
    graph_loader,
    graphs,
    one_graph,
    pool,
    pooled_after_the_layer,
    propagate,
)
from .modules import check

pytestmark = pytest.mark.filterwarnings("error:repair.*(no loss or metric|outputs)")


def overwriting(s, d):
    d.x = s.body(d.x)
    return s.head(pool(d.x, d))


GRAPHS = {
    "pooled before the layer": graph_classifier,
    "log-softmax": lambda s, d: graph_classifier(s, d).log_softmax(-1),
    "pooled after the layer": pooled_after_the_layer,
    "a forward that overwrites its batch": overwriting,
    "one graph at a time": lambda s, d: torch.stack(
        [s.head(s.body(d.x[d.graph == n]).mean(0)) for n in range(d.count)]
    ),
}
NODE_MODELS = {
    "a linear head": lambda s, d: s.head(propagate(s.body(d.x), d)),
    "a graph convolution": lambda s, d: propagate(s.head(s.body(d.x)), d).log_softmax(1),
    "a bare weight": lambda s, d: propagate(s.body(d.x) @ s.weight, d) + s.bias,
    "a dense adjacency": lambda s, d: propagate(torch.eye(len(d.x)), d) @ s.head(s.body(d.x)),
    "a sparse adjacency": lambda s, d: torch.sparse.mm(propagate(torch.eye(41), d).to_sparse(), s.head(s.body(d.x))),
    "a residual connection": lambda s, d: propagate(s.body(d.x), d) @ s.weight / 2 + s.head(s.body(d.x)),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_graph_classifiers(name):
    check(Module(GRAPHS[name]), graph_loader(shuffle=True), lambda m: m.wrong(graphs(list(range(len(X))))))


@pytest.mark.parametrize("name", NODE_MODELS)
def test_node_classifiers(name):
    check(Module(NODE_MODELS[name]), DataLoader([0], None, collate_fn=one_graph), lambda m: m.wrong(one_graph(0)))


def test_after_attention_the_bias_is_repaired():
    def attend(s, d):
        scores = s.body(d.x) @ s.weight
        return (scores @ scores.T / 100 + 5 * torch.eye(len(scores))).softmax(1) @ scores + s.bias

    module, callback, data = Module(attend), lr.RepairCallback(holdout=0, max_failures=1), one_graph(0)
    validate(callback, module, DataLoader([data], None))
    assert list(callback.result.patch.deltas) == ["bias"]
    assert not callback.result.model.wrong(data)[indices(callback, "repair")].any()


def test_held_out_metrics_equal_a_recount():
    module, callback = Module(pooled_after_the_layer), lr.RepairCallback(holdout=0.5)
    validate(callback, module, graph_loader())
    held = graphs(indices(callback, "drawdown"))
    before, after = (model.wrong(held).float().mean() for model in (module, callback.result.model))
    assert callback.metrics["repair/drawdown"] == pytest.approx(float(after - before), abs=1e-6)
    assert not set(indices(callback, "drawdown")) & set(indices(callback, "repair"))


def test_windows_that_the_step_cuts_scales_and_forecasts_in_chunks():
    series = (torch.arange(60.0).view(2, 30) / 3).sin() * torch.tensor([[1.0], [3.0]])

    def errors(module, windows):
        past = windows[:, :FEATURES]
        scale = past.std(1, keepdim=True)
        return module.head(module.body(past / scale)) * scale + past[:, -1:] - windows[:, FEATURES:]

    def windows(batch):
        return batch.unfold(0, FEATURES + 2, 1).transpose(0, 1).flatten(0, 1)

    class Forecaster(Module):
        def validation_step(self, batch):
            return sum(errors(self, chunk).abs().mean() for chunk in windows(batch).split(25))

    data = DataLoader([series.T], None)
    check(Forecaster(None, 2), data, lambda m: (errors(m, windows(series.T)).abs() > 1.6).any(1), tolerance=1.6)


def test_a_step_that_runs_the_model_twice_and_keeps_a_part_in_training_mode():
    class Unscale(nn.Module):
        def forward(self, x):
            return x if self.training else 100 * x

    class Molecules(Module):
        def on_validation_model_eval(self):
            self.eval().unscale.train()

        def validation_step(self, data):
            F.l1_loss(self(data)[:, 0], data.y / 10)
            self.logger.log_metrics({"loss": F.mse_loss(self(data)[:, 0], data.y / 10)})

    module, data = Molecules(lambda s, d: s.unscale(graph_classifier(s, d)), 1), graphs(list(range(len(X))))
    module.unscale, logged = Unscale(), []
    type(module).logger = property(
        lambda s: s.trainer.logger if s is not module else SimpleNamespace(log_metrics=logged.append)
    )
    check(module, graph_loader(), lambda m: (graph_classifier(m, data)[:, 0] - Y / 10).abs() > 0.3, tolerance=0.3)
    assert len(logged) == 3


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_weights_that_moved_on_since_validation_get_new_features(precision):
    module, callback = Module(graph_classifier), lr.RepairCallback(holdout=0, norm="l2", when="fit_end")
    trainer = make_trainer(callback, max_steps=5, precision=precision, val_check_interval=3)
    trainer.fit(module, graph_loader(), graph_loader())
    data = graphs(list(range(len(X))))
    assert module.wrong(data).any()
    assert not callback.result.patch.apply(module).wrong(data)[module.wrong(data)].any()


def test_applied_fixes_are_kept_while_training_changes_their_features():
    module, callback, fixed = Module(graph_classifier), lr.RepairCallback(holdout=0, norm="l2", apply=True), set()

    class Collect(pl.Callback):
        def on_validation_end(self, trainer, pl_module):
            fixed.update(indices(callback, "repair") if callback.round and callback.round.sets else ())

    make_trainer(callback, Collect(), max_epochs=3).fit(module, graph_loader(), graph_loader())
    assert fixed
    assert not module.wrong(graphs(sorted(fixed))).any()


def test_samples_of_batches_that_do_not_fit_in_memory_are_counted_as_left_out():
    module, callback = Module(graph_classifier), lr.RepairCallback(holdout=0, norm="l2", max_bytes=6000)
    validate(callback, module, graph_loader())
    wrong = module.wrong(graphs(list(range(len(X)))))
    assert (callback.metrics["repair/failures"], callback.metrics["repair/left_out"]) == (wrong.sum(), wrong[20:].sum())


def reads_its_weight(s, d):
    """The trace does not show this use of the weight, so only running the step again can."""
    return s.head(pool(s.body(d.x), d) * float(s.head.weight.detach().numpy().std() * 10))


def max_pooled(s, d):
    scores = s.head(s.body(d.x))
    return torch.stack([scores[d.graph == number].amax(0) for number in range(d.count)])


REFUSED = {
    "max pooling": (max_pooled, {}, "nonlinear"),
    "a layer used twice": (lambda s, d: s.head(pool(s.body(d.x + s.head(s.body(d.x)).repeat(1, 2)), d)), {}, "earlier"),
    "random": (lambda s, d: s.head(F.dropout(pool(s.body(d.x), d))), {}, "random"),
    "a hidden use of the weight": (reads_its_weight, {}, "discarded"),
    "another layer": (graph_classifier, {"layer": "body.0"}, r"body\.0"),
    "inputs to keep": (graph_classifier, {"keep": X}, "keep="),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_the_last_layer_cannot_prove_is_refused(name):
    scores, options, cause = REFUSED[name]
    with pytest.raises(lr.RepairError, match=cause):
        validate(lr.RepairCallback(holdout=0, **options), Module(scores), graph_loader())


def test_a_specification_is_never_taken_for_inputs_of_the_last_layer():
    features = lr.Points(torch.ones(1, 48), lr.Labels([0]))
    trainer = make_trainer(callback := lr.RepairCallback(spec=features), max_epochs=2, num_sanity_val_steps=0)
    with pytest.warns(UserWarning, match="specification"):
        trainer.fit(Module(graph_classifier), graph_loader(), graph_loader())
    assert callback.result.model is None


def test_model_repair_gains_where_the_labels_have_shifted(tmp_path):
    def shifted(numbers):
        data = graphs([number % len(X) for number in numbers])
        data.x, data.y = data.x + 0.1 * torch.tensor(numbers).sin()[data.graph, None], (data.y + 1) % CLASSES
        return data

    module, callback = Module(pooled_after_the_layer), lr.ModelRepair(dirpath=tmp_path)
    validate(callback, module, DataLoader(range(400), 100, collate_fn=shifted))
    unseen = shifted(list(range(400, 500)))
    assert callback.result.model.wrong(unseen).sum() < module.wrong(unseen).sum() - 20
