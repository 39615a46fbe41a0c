"""Taggers, segmenters and language models, with no arguments: the wrong positions are those that validation counts."""

import pytest
import torch
import torchmetrics as tm
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

import lightning_repair as lr

from .capture.modules import bce, build, ce, plain
from .kit import Lit, indices, loader, validate

pytestmark = pytest.mark.filterwarnings("error:repair.*(no loss or metric|outputs)")

TAGS = 3


def check(module, data, wrong, **options):
    """`wrong(module, batch)` marks positions."""
    callback = lr.RepairCallback(holdout=0, norm="l2", **options)
    validate(callback, module, DataLoader(data, batch_size=None))
    before = [wrong(module, batch) for batch in data]
    assert callback.metrics["repair/failures"] == sum(marks.sum() for marks in before) > 0
    assert callback.metrics["repair/efficacy"] == 1
    repaired = callback.result.patch.apply(module)
    assert not any(wrong(repaired, batch)[marks].any() for batch, marks in zip(data, before, strict=True))


def nearly(predictions, classes):
    """Labels that differ from the predictions at a few positions."""
    return torch.where(torch.rand(predictions.shape) < 0.12, (predictions + 1) % classes, predictions)


def sentences(network):
    """Batches of different lengths and sizes. Token 0 is padding, and has the tag -100."""
    found = []
    for lengths in ([5, 3, 4, 5], [7, 4, 6], [3]):
        tokens = nn.utils.rnn.pad_sequence([torch.randint(1, 500, (n,)) for n in lengths], batch_first=True)
        found.append((tokens, nearly(network(tokens).argmax(-1), TAGS).masked_fill(tokens == 0, -100)))
    return found


def masked_by_hand(self, batch):
    losses = ce(self(batch[0]).view(-1, TAGS), batch[1].clamp_min(0).view(-1), reduction="none")
    real = (batch[0] != 0).view(-1).float()
    return (losses * real).sum() / real.sum()


def with_accuracy(self, batch):
    logits, real = self(batch[0]), batch[1] != -100
    return ce(logits.flatten(0, 1), batch[1].flatten()), ((logits.argmax(-1) == batch[1]) & real).sum() / real.sum()


TAGGERS = {
    "flattened": (plain, lambda s, b: ce(s(b[0]).view(-1, TAGS), b[1].view(-1))),
    "transposed": (plain, lambda s, b: ce(s(b[0]).transpose(1, 2), b[1])),
    "its own padding tag": (plain, lambda s, b: ce(s(b[0]).mT, b[1].masked_fill(b[0] == 0, 7), ignore_index=7)),
    "picked by a mask": (plain, lambda s, b: ce(s(b[0])[b[0] != 0], b[1][b[0] != 0])),
    "masked by hand": (plain, masked_by_hand),
    "with accuracy": (plain, with_accuracy),
    "a metric": (plain, lambda s, b: s.metric.update(s(b[0]).argmax(-1), b[1])),
    "flat from forward": (lambda s, x: s.net(x).flatten(0, 1), lambda s, b: ce(s(b[0]), b[1].flatten())),
    "time first inside": (lambda s, x: s.net(x.t()), lambda s, b: ce(s(b[0]).flatten(0, 1), b[1].t().flatten())),
    "no forward": (None, lambda s, b: ce(s.net(b[0]).permute(0, 2, 1), b[1])),
}


@pytest.mark.parametrize("name", TAGGERS)
def test_taggers(name):
    forward, step = TAGGERS[name]
    network = nn.Sequential(nn.Embedding(500, 32), nn.Linear(32, TAGS))
    module = build(step, forward, net=network, metric=tm.F1Score("multiclass", num_classes=TAGS, ignore_index=-100))
    check(module, sentences(network), lambda m, b: (m.net(b[0]).argmax(-1) != b[1]) & (b[0] != 0))


def dice(logits, masks):
    probabilities = logits.log_softmax(dim=1).exp().flatten(2)
    truth = F.one_hot(masks.flatten(1), TAGS).permute(0, 2, 1).type_as(probabilities)
    return 1 - 2 * (probabilities * truth).sum() / (probabilities + truth).sum()


def confusion(logits, masks):
    return torch.bincount(TAGS * masks.flatten() + logits.argmax(1).flatten(), minlength=TAGS**2)


def doubled(logits):
    return F.interpolate(logits, scale_factor=2, mode="bilinear")


def pixels(classes):
    return nn.Sequential(nn.Conv2d(2, 64, 3, padding=1), nn.ReLU(), nn.Conv2d(64, classes, 1))


SEGMENTERS = {
    "cross-entropy": (lambda z: z, lambda s, z, y: ce(z, y)),
    "dice": (lambda z: z, lambda s, z, y: dice(z, y)),
    "both": (lambda z: z, lambda s, z, y: dice(z, y) + ce(z, y)),
    "a confusion matrix": (lambda z: z, lambda s, z, y: confusion(z, y)),
    "a metric": (lambda z: z, lambda s, z, y: s.jaccard(z, y)),
    "a segmentation metric": (lambda z: z, lambda s, z, y: s.iou.update(z.argmax(1), y)),
    "enlarged in the step": (doubled, lambda s, z, y: ce(z, y)),
}


@pytest.mark.parametrize("name", SEGMENTERS)
def test_segmenters(name):
    from torchmetrics.segmentation import MeanIoU

    (resize, evaluate), network = SEGMENTERS[name], pixels(TAGS)
    metrics = {"jaccard": tm.JaccardIndex("multiclass", num_classes=TAGS), "iou": MeanIoU(TAGS, input_format="index")}
    module = build(lambda s, b: evaluate(s, resize(s(b["image"])), b["mask"]), plain, net=network, **metrics)
    data = [{"image": x, "mask": nearly(resize(network(x)).argmax(1), TAGS)} for x in torch.randn(3, 2, 3, 3).split(2)]
    check(module, data, lambda m, b: resize(m(b["image"])).argmax(1) != b["mask"])


MASKS = {
    "logits": lambda z, y: bce(z, y.float()),
    "dice": lambda z, y: (F.logsigmoid(z).exp().view(len(y), -1) * y.view(len(y), -1)).sum(),
    "overlap": lambda z, y: ((z.sigmoid() > 0.5).float().long().flatten(1) * y.long().flatten(1)).sum(1),
}


@pytest.mark.parametrize("name", MASKS)
def test_segmenters_of_one_class(name):
    network = pixels(1)
    module = build(lambda s, b: MASKS[name](s(b["image"]), b["mask"]), plain, net=network)
    data = [{"image": x, "mask": nearly((network(x) > 0).long(), 2)} for x in torch.randn(3, 2, 4, 4).split(2)]
    check(module, data, lambda m, b: (m(b["image"]) > 0) != b["mask"])


def tiny(family, head):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.AutoConfig.for_model(family, vocab_size=60, num_labels=TAGS, pad_token_id=0, **sizes)
    return getattr(transformers, f"AutoModelFor{head}").from_config(config).eval()


def encoded(lengths):
    ids = nn.utils.rnn.pad_sequence([torch.randperm(59)[:n] + 1 for n in lengths], batch_first=True)
    return {"input_ids": ids, "attention_mask": (ids != 0).long()}


def logits_of(module, batch):
    network = getattr(module, "net", module)  # a repair of a tied head is a decoupled model
    return network(input_ids=batch["input_ids"], attention_mask=batch["attention_mask"]).logits


def shifted_by_hand(self, batch):
    logits = logits_of(self, batch)
    return ce(logits[..., :-1, :].contiguous().view(-1, 60), batch["labels"][..., 1:].contiguous().view(-1))


WRAPPERS = {
    "keywords": (lambda s, **inputs: s.net(**inputs), lambda s, b: s(**b)[:2]),
    "no forward": (None, lambda s, b: s.net(**b).loss),
    "loss and logits": (
        lambda s, ids, mask, labels=None: ((out := s.net(ids, attention_mask=mask, labels=labels)).loss, out.logits),
        lambda s, b: s(b["input_ids"], b["attention_mask"], b["labels"]),
    ),
}


@pytest.mark.parametrize(
    ("family", "forward", "step"),
    [("gpt2", *WRAPPERS["keywords"]), ("llama", *WRAPPERS["no forward"]), ("llama", None, shifted_by_hand)],
)
def test_next_tokens(family, forward, step):
    module, data = build(step, forward, net=tiny(family, "CausalLM")), [encoded([5, 4]), encoded([4])]
    for batch in data:
        batch["labels"] = batch["input_ids"].masked_fill(batch["input_ids"] == 0, -100)
        batch["labels"][:, :2] = -100  # the prompt

    def wrong(model, batch):
        return (logits_of(model, batch)[:, :-1].argmax(-1) != batch["labels"][:, 1:]) & (batch["labels"][:, 1:] >= 0)

    check(module, data, wrong)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("head", ["SequenceClassification", "TokenClassification"])
def test_hugging_face_classifiers(head, wrapper):
    forward, step = WRAPPERS[wrapper]
    module, data = build(step, forward, net=tiny("bert", head)), [encoded([3, 2]), encoded([2, 4, 3])]
    for batch in data:
        labels = torch.randint(TAGS, logits_of(module, batch).shape[:-1])
        batch["labels"] = labels if labels.ndim == 1 else labels.masked_fill(batch["input_ids"] == 0, -100)
    check(module, data, lambda m, b: (logits_of(m, b).argmax(-1) != b["labels"]) & (b["labels"] >= 0))


@pytest.mark.parametrize("kind", ["pixels", "tokens"])
def test_model_repair_counts_positions_and_shows_them(kind):
    if kind == "pixels":
        network = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, TAGS, 1))
        inputs, axis = torch.randn(30, 3, 8, 8), 1
    else:
        network = nn.Sequential(nn.Embedding(900, 64), nn.Linear(64, TAGS))
        inputs, axis = torch.randint(900, (30, 6)), 2
    scores = network(inputs).detach()
    labels = (scores + 0.1 * torch.eye(TAGS)[0].view(-1, *[1] * (scores.ndim - axis - 1))).argmax(axis)
    module = type("Module", (Lit,), {"validation_step": lambda s, b: ce(s(b[0]).movedim(axis, 1), b[1])})(network)
    validate(callback := lr.ModelRepair(), module, loader(inputs, labels))
    repaired = indices(callback, "repair")
    was, now = (each(inputs[repaired]).argmax(axis) == labels[repaired] for each in (module, callback.result.model))
    assert callback.metrics["repair/efficacy"] == pytest.approx(float(now[~was].double().mean()))
    assert ('class="wide"' if kind == "pixels" else 'class="passage"') in callback.report_path.read_text("utf-8")
