"""Several layers in one repair: ordinary weights, checked by running them."""

import pytest
import torch
from torch import nn

import lightning_repair as lr

from ..fuzz.networks import folded
from .models import Convolutional, Residual, mlp
from .oracles import dense_jacobian, margins


class Tied(nn.Module):
    """An embedding, attention and normalisation, under a head that shares the embedding's weight."""

    def __init__(self):
        super().__init__()
        self.words, self.head = nn.Embedding(12, 8), nn.Linear(8, 12, bias=False)
        self.block = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
        self.head.weight = self.words.weight

    def forward(self, tokens):
        return self.head(self.block(self.words(tokens)).mean(1))


MODELS = {
    "mlp": (lambda: mlp(4, 16, 16, 3), lambda n: torch.randn(n, 4)),
    "residual": (Residual, lambda n: torch.randn(n, 4)),
    "convolutional": (Convolutional, lambda n: torch.randn(n, 2, 8, 8)),
    "tied": (Tied, lambda n: torch.randint(12, (n, 5))),
}


def failing(name, count=4):
    make, draw = MODELS[name]
    model, inputs = make().eval(), draw(count)
    return model, inputs, model(inputs).topk(2).indices[:, 1], draw


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("weighed", [False, True])
def test_all_layers_move_and_the_patch_gives_the_same_model(name, weighed, tmp_path):
    model, inputs, labels, draw = failing(name)
    result = lr.repair(
        model, lr.Points(inputs, lr.Labels(labels)), "all", norm="l2", reference=draw(64) if weighed else None
    )
    assert (result.status, result.lower_bound, result.patch.is_plain) == (lr.Status.FEASIBLE, 0, True)
    assert result.patch.deltas.keys() == dict(model.named_parameters()).keys()
    assert sum(bool(delta.any()) for delta in result.patch.deltas.values()) > 3
    result.patch.save(tmp_path / "patch")
    assert (margins(lr.Patch.load(tmp_path / "patch").apply(model)(inputs), labels) > 0.0499).all()
    assert name != "tied" or result.model.head.weight is result.model.words.weight


@pytest.mark.parametrize("norm", ["l2", "l1", "linf", "l1+linf"])
def test_listed_layers_with_kept_inputs_and_a_limit(norm):
    model, inputs, labels, draw = failing("mlp", 2)
    kept, said = draw(10), []
    spec = lr.Points(inputs, lr.Labels(labels))
    result = lr.repair(model, spec, ["0", "4"], norm=norm, keep=kept, max_change=0.4, progress=said.append)
    assert set(result.patch.deltas) == {"0.weight", "0.bias", "4.weight", "4.bias"}
    assert max(delta.abs().max() for delta in result.patch.deltas.values()) <= 0.4
    assert (margins(result.model(inputs), labels) > 0).all()
    assert torch.equal(result.model(kept).argmax(1), model(kept).argmax(1))
    assert any(line.startswith("step") for line in said)


@pytest.mark.parametrize("corners", [2, 3])
def test_segments_and_polygons_hold_between_their_moving_regions(corners):
    model, vertices = mlp(4, 16, 16, 3), torch.randn(1, corners, 4)
    label = lr.Labels(int(model(vertices[0]).mean(0).argmin()))
    spec = lr.Segments(vertices[:, 0], vertices[:, 1], label) if corners == 2 else lr.Polygons(vertices, label)
    shares = torch.rand(5000, corners) ** 3
    outputs = lr.repair(model, spec, "all", norm="l2").model(shares / shares.sum(1, keepdim=True) @ vertices[0])
    assert (margins(outputs, label.labels.flatten().expand(5000)) > 0.049).all()


def test_a_failure_to_repair_proves_nothing():
    model, inputs, labels, _ = failing("mlp")
    spec = lr.Points(inputs, lr.Labels(labels, margin=5.0))
    assert lr.repair(model, spec, "all", norm="l2", max_change=1e-4).status is lr.Status.UNKNOWN
    assert lr.repair(model, spec, "all", norm="l2", time_limit=0).timed_out


def test_a_module_called_all_keeps_priority():
    model = nn.Sequential()
    model.add_module("all", nn.Linear(4, 8))
    model.add_module("head", nn.Linear(8, 3))
    result = lr.repair(model, lr.Points(torch.randn(1, 4), lr.Labels(0, margin=3.0)), "all")
    assert set(result.patch.deltas) == {"all.weight", "all.bias"}


def test_filling_in_pruned_zeros_warns():
    model, inputs, labels, _ = failing("mlp")
    model[4].weight.data[:, ::2] = 0
    with pytest.warns(UserWarning, match="fills in zeros.*4.weight"):
        lr.repair(model, lr.Points(inputs, lr.Labels(labels, margin=1.0)), "all", norm="l2")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_a_gpu():
    model, inputs, labels, _ = failing("convolutional")
    result = lr.repair(model.cuda(), lr.Points(inputs, lr.Labels(labels)), "all", norm="l2")
    assert (margins(result.model(inputs.cuda()).cpu(), labels) > 0).all()


def test_a_batch_that_forward_folds_into_another_axis_gives_the_true_optimum():
    network = folded(None, 4, 3, 2)
    model, inputs = network.body.eval(), network.draw(1)
    jacobian = dense_jacobian(model, inputs, "first")[1]
    raised = lr.Halfspaces([[-1.0, 0.0]], [-model(inputs)[0, 0].item() - 0.1])
    result = lr.repair(model, lr.Points(inputs.repeat_interleave(5, 0), raised), "first", norm="l2")
    assert result.objective == pytest.approx(0.1 / float(jacobian[0, 0].norm()), rel=1e-3)
