"""A label for each position, against the same problem posed on the positions' own features."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lightning_repair as lr

from .networks import Tagger, segmenter, sentences

MANY = 2800  # With this many classes, the solver is given only an active set of the constraints.
NORMS = ["l1", "l2", "linf", "l1+linf"]


def wrong(model, inputs, labels, axis=-1):
    return (model(inputs).argmax(axis) != labels) & (labels != -100)


def on_features(model, batches):
    features = torch.cat([model.features(tokens)[tags != -100] for tokens, tags in batches]).detach()
    return features, torch.cat([tags[tags != -100] for _, tags in batches])


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_head_has_the_optimum_of_its_tokens_features(norm, weighted):
    model, batches, others = Tagger(), [sentences([3, 5]), sentences([2, 1, 3])], [sentences([7, 2, 5, 6] * 3)]
    features, tags = on_features(model, batches)
    reference = (others, on_features(model, others)[0]) if weighted else (None, None)
    result = lr.repair(model, [lr.Points(x, lr.Labels(y)) for x, y in batches], norm=norm, reference=reference[0])
    expected = lr.repair(model.head, lr.Points(features, lr.Labels(tags)), norm=norm, reference=reference[1])
    assert result.status is expected.status is lr.Status.OPTIMAL
    assert result.objective == pytest.approx(expected.objective, rel=1e-3)
    assert not any(wrong(result.model, *batch).any() for batch in batches)


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_a_growing_active_set_reaches_the_same_optimum(norm):
    model, batch = Tagger(classes=MANY), sentences([6, 4, 5], classes=MANY)
    features, tags = on_features(model, [batch])
    result = lr.repair(model, lr.Points(batch[0], lr.Labels(batch[1])), norm=norm, progress=(said := []).append)
    assert result.status is lr.Status.OPTIMAL
    assert said.count("linearising") > 1
    expected = lr.repair(model.head, lr.Points(features, lr.Labels(tags)), norm=norm)
    assert result.objective == pytest.approx(expected.objective, rel=1e-3)


@pytest.mark.parametrize("layer", ["2", "0", ["0", "2"]])
@pytest.mark.parametrize("classes", [1, 3])
def test_pixels_are_repaired_and_ignored_ones_are_free(layer, classes):
    model, images = segmenter(classes), torch.randn(3, 3, 5, 6)
    predicted = (lambda m: m(images).argmax(1)) if classes > 1 else (lambda m: (m(images)[:, 0] > 0).long())
    masks = torch.full((3, 5, 6), 255)
    masks[0, :2], masks[2, 4] = predicted(model)[0, :2], predicted(model)[2, 4]
    masks[0, 1, 2] = masks[0, 1, 2] == 0
    spec = lr.Points(images, lr.Labels(masks, margin=0.0, ignore_index=255))
    assert lr.verify(model, spec).positions == ((0, 1, 2),)
    result = lr.repair(model, spec, layer, norm="l2", reference=torch.randn(8, 3, 5, 6))
    assert (predicted(result.model) == masks)[masks != 255].all()


@pytest.mark.parametrize("layer", ["hidden", ["hidden", "head"]])
def test_many_classes_are_repaired_in_plain_weights(layer):
    model, (tokens, tags) = Tagger(classes=100, width=64), sentences([2, 3], classes=100)
    reference = sentences([9] * 20)[0]
    result = lr.repair(model, lr.Points(tokens, lr.Labels(tags)), layer, norm="l2", plain=True, reference=reference)
    assert result.patch.is_plain
    assert not wrong(result.model, tokens, tags).any()


@pytest.mark.parametrize(
    ("tail", "axis"),
    [
        (lambda s: s.softmax(-1), 2),
        (lambda s: F.log_softmax(s, dim=2).transpose(1, 2), 1),
        (lambda s: s.permute(0, 2, 1).log_softmax(1).contiguous(), 1),
        (lambda s: s.reshape(-1, 4).log_softmax(1).view(len(s), -1, 4), 2),
        (lambda s: torch.cat([s, s], 1).log_softmax(2)[:, :5], 2),
    ],
)
def test_a_trailing_softmax_over_the_classes_leaves_the_head_plain(tail, axis):
    model, (tokens, tags) = Tagger(), sentences([3, 5])
    spec = lr.Points(tokens, lr.Labels(tags))
    expected = lr.repair(model, spec, norm="l2").objective
    model.tail = tail
    result = lr.repair(model, spec, norm="l2")
    assert result.patch.is_plain
    assert result.objective == pytest.approx(expected, rel=1e-3)
    assert not wrong(lr.repair(model, spec, "hidden", norm="l2").model, tokens, tags, axis).any()


def test_a_softmax_over_the_positions_is_refused():
    tokens, tags = sentences([3, 5])
    with pytest.raises(lr.RepairError, match="softmax over axis 1"):
        lr.verify(Tagger(tail=lambda scores: scores.softmax(1)), lr.Points(tokens, lr.Labels(tags)))


def test_conflicts_and_counterexamples_name_the_input_and_the_position():
    model, tokens = Tagger(), torch.tensor([[3, 4, 5], [6, 7, 8], [3, 4, 5]])
    tags = model(tokens).argmax(2)
    tags[2, 1] = (tags[2, 1] + 1) % 4
    spec = [lr.Points(tokens[:2], lr.Labels(tags[:2], 0)), lr.Points(tokens[2:], lr.Labels(tags[2:], 0))]
    report = lr.verify(model, spec)
    assert (report.failing, report.positions) == ((2,), ((2, 1),))
    assert torch.equal(report.counterexamples, tokens[2:])
    result = lr.repair(model, [lr.Points(part.inputs, lr.Labels(part.requirement.labels)) for part in spec])
    assert result.status is lr.Status.INFEASIBLE
    assert (result.conflicts, result.positions) == ((0, 2), ((0, 1), (2, 1)))
    assert "0 (position 1), 2 (position 1)" in result.message


@pytest.mark.parametrize("shown_by", ["labels", "mask", "points", "padding_idx"])
@pytest.mark.parametrize("role", ["reference", "keep"])
def test_padding_is_neither_reference_nor_kept(shown_by, role):
    model = Tagger(padding_idx=0 if shown_by == "padding_idx" else None)
    (tokens, tags), (others, other_tags) = sentences([3, 2]), sentences([5, 2, 3], length=12)
    spec = lr.Points({"input_ids": tokens}, lr.Labels(tags))
    padded = {
        "labels": ({"input_ids": others}, other_tags),
        "mask": {"input_ids": others, "attention_mask": others != 0},
        "points": lr.Points({"input_ids": others}, lr.Labels(other_tags.where(others != 0, 9), ignore_index=9)),
        "padding_idx": {"input_ids": others},
    }[shown_by]
    features, labels = on_features(model, [(tokens, tags)])
    real = {role: on_features(model, [(others, other_tags)])[0]}
    expected = lr.repair(model.head, lr.Points(features, lr.Labels(labels)), norm="l2", **real)
    assert lr.repair(model, spec, norm="l2", **{role: padded}).objective == pytest.approx(expected.objective, rel=1e-3)


@pytest.mark.parametrize("form", ["indices", "mask", "lists"])
def test_any_label_at_each_position(form):
    model, tokens = Tagger(classes=MANY), torch.tensor([[3, 4, 5], [6, 7, 0]])
    lists = [[[0, 1], [2], [1, 2, 3]], [[3], [0, 2]]]
    mask = torch.zeros(2, 3, MANY, dtype=torch.bool)
    for row, sentence in enumerate(lists):
        for position, classes in enumerate(sentence):
            mask[row, position, classes] = True
    allowed = {"lists": lists, "mask": mask, "indices": torch.arange(4).where(mask[..., :4], -100)}[form]
    result = lr.repair(model, lr.Points(tokens, lr.AnyLabel(allowed)), norm="l2")
    spec = lr.Points(model.features(tokens)[mask.any(2)], lr.AnyLabel(mask[mask.any(2)]))
    assert result.objective == pytest.approx(lr.repair(model.head, spec, norm="l2").objective, rel=1e-3)
    assert "strengthened" in result.message


def test_a_failed_choice_of_classes_proves_nothing():
    model, tokens = Tagger(), torch.tensor([[3, 4], [3, 4]])
    first, second, third = model(tokens)[0, 1].topk(3).indices.tolist()
    allowed = [[[], [first, second]], [[], [third]]]
    assert lr.repair(model, lr.Points(tokens, lr.AnyLabel(allowed))).status is lr.Status.UNKNOWN


def test_evaluate_counts_labelled_positions():
    old, new, batches = Tagger(), Tagger(), [sentences([3, 5]), sentences([7, 2, 6]), sentences([1, 1])]
    metrics = lr.evaluate(old, new, drawdown_set=batches)
    before, after = (torch.cat([~wrong(m, x, y)[y != -100] for x, y in batches]) for m in (old, new))
    assert (metrics.drawdown.count, metrics.drawdown.total) == (before.sum() - after.sum(), 25)
    assert metrics.regressions.count == (before & ~after).sum()
    tokens, tags = sentences([4, 3])
    share = lr.evaluate(old, new, repair_set=(tokens, tags.clamp(min=-1)), ignore_index=-1, class_axis=2).efficacy
    assert (share.count, share.total) == (7 - wrong(new, tokens, tags).sum(), 7)


def test_segments_take_a_label_for_each_position():
    model, ends = segmenter(width=8), torch.randn(2, 1, 3, 2, 2)
    masks = torch.tensor([[[1, -100], [-100, 2]]])
    result = lr.repair(model, lr.Segments(*ends, lr.Labels(masks)), norm="l2")
    between = torch.lerp(*ends, torch.linspace(0, 1, 200)[:, None, None, None])
    assert not wrong(result.model, between, masks, 1).any()


def test_ignored_inputs_ask_nothing():
    model, inputs = nn.Linear(3, 4), torch.randn(3, 3)
    result = lr.repair(model, lr.Points(inputs, lr.Labels([1, -100, 2])))
    assert result.objective == pytest.approx(lr.repair(model, lr.Points(inputs[::2], lr.Labels([1, 2]))).objective)
    assert lr.repair(model, lr.Points(inputs, lr.Labels(-100))).objective == 0


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (torch.zeros(2, 4, dtype=int), {}, "class_axis=1 or class_axis=2"),
        (torch.zeros(2, 5, dtype=int), {}, r"shape \(N, 5\) and the output \(N, 4, 4\)"),
        (torch.zeros(2, 4, dtype=int), {"class_axis": 0}, "axis after the batch"),
        (torch.zeros(2, 4, dtype=int), {"class_axis": 1.5}, "whole number"),
        (torch.full((2, 4), 255), {"class_axis": -1}, "255 is out of range"),
        (torch.zeros(3, 4, dtype=int), {}, "3 labels for 2"),
        ([0, 1], {}, "a label for each position"),
    ],
)
def test_labels_that_do_not_fit_are_refused(labels, options, message):
    with pytest.raises(lr.RepairError, match=message):
        lr.verify(Tagger(), lr.Points(torch.ones(2, 4, dtype=int), lr.Labels(labels, **options)))
