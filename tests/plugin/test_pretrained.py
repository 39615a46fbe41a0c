"""Hidden layers of pretrained transformers, downloaded from the Hugging Face hub."""

import csv

import pytest
import pytorch_lightning as pl
import torch
from PIL import Image
from torch.utils.data import DataLoader

import lightning_repair as lr

from .kit import indices, validate

pytestmark = pytest.mark.slow

# Written and labelled by a language model: 1 is praise, 0 is not.
SENTENCES = [
    ("A warm, funny and generous film.", 1),
    ("Dull from the first scene to the last.", 0),
    ("I could not look away.", 1),
    ("The best part was the closing credits.", 0),
    ("It is not as bad as they say; in fact I went twice.", 1),
    ("A perfect cure for insomnia.", 0),
    ("The acting is superb.", 1),
    ("I wanted my two hours back.", 0),
    ("Nobody left the room with dry eyes, and nobody wanted to leave.", 1),
    ("What a triumph of marketing over talent.", 0),
    ("It wrecked me, and I will be back for more tomorrow.", 1),
    ("Great, another sequel that nobody asked for.", 0),
    ("There is not one wasted minute in it.", 1),
    ("If you love watching paint dry, you will adore this.", 0),
    ("A clumsy script and wooden performances.", 0),
    ("Beautifully shot and deeply moving.", 1),
]


class Classifier(pl.LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, **inputs):
        return self.network(**inputs)

    def validation_step(self, batch, batch_idx):
        self.log("loss", self(**batch).loss, batch_size=len(batch["labels"]))


def repair_and_check(network, layer, examples, collate):
    module, callback = Classifier(network).eval(), lr.RepairCallback(layer, norm="l2", holdout=0)
    validate(callback, module, DataLoader(examples, batch_size=4, collate_fn=collate))
    failures = collate([examples[index] for index in indices(callback, "repair")])
    labels = failures.pop("labels")
    with torch.no_grad():
        assert (module(**failures).logits.argmax(1) != labels).all()
        assert torch.equal(callback.result.patch.apply(module)(**failures).logits.argmax(1), labels)
    assert not callback.result.patch.is_plain
    assert callback.round.metrics["efficacy"] == 1


@pytest.mark.parametrize("layer", ["5.attention.v_lin", "4.ffn.lin2"])
def test_distilbert(layer):
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    tokenizer, network = AutoTokenizer.from_pretrained(name), AutoModelForSequenceClassification.from_pretrained(name)

    def collate(rows):
        batch = tokenizer([text for text, _ in rows], padding=True, return_tensors="pt")
        batch["labels"] = torch.tensor([label for _, label in rows])
        return batch

    repair_and_check(network, f"network.distilbert.transformer.layer.{layer}", SENTENCES, collate)


def test_vit(data_dir):
    from transformers import AutoImageProcessor, AutoModelForImageClassification

    name = "google/vit-base-patch16-224"
    processor, network = AutoImageProcessor.from_pretrained(name), AutoModelForImageClassification.from_pretrained(name)
    with open(data_dir / "imagenet" / "labels.csv") as file:
        photos = [(row["path"], int(row["label"])) for row in csv.DictReader(file) if row["path"].startswith("field")]

    def collate(rows):
        images = [Image.open(data_dir / "imagenet" / path).convert("RGB") for path, _ in rows]
        return {**processor(images, return_tensors="pt"), "labels": torch.tensor([label for _, label in rows])}

    with torch.no_grad():
        wrong = (row for row in photos if network(**collate([row])).logits.argmax() != row[1])
        failures = [next(wrong), next(wrong)]
    linear = [name for name, part in network.named_modules() if isinstance(part, torch.nn.Linear)]
    values_of_last_attention = [name for name in linear if name.endswith(("v_proj", "value"))][-1]
    repair_and_check(network, f"network.{values_of_last_attention}", photos[-4:] + failures, collate)
