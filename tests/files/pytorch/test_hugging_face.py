"""A transformers folder is written back so that `pipeline`, an independent check, gives the repaired answers."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image

import lightning_repair as lr
from lightning_repair.files.models.loading import ModelOptions, open_model

transformers = pytest.importorskip("transformers")

NAMES = ["heron", "crow", "wren"]
SIZES = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
CONFIG = {**SIZES, "initializer_range": 0.5, "id2label": dict(enumerate(NAMES))}
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "tall", "black", "small", "bird", "text"]
TEXTS = ["tall bird", "a small small black bird", "black", "a tall black bird"]


def save_image_model(folder, dtype=torch.float32):
    config = transformers.ViTConfig(image_size=8, patch_size=4, **CONFIG)
    transformers.ViTForImageClassification(config).to(dtype).save_pretrained(folder)
    transformers.ViTImageProcessor(size=8, image_mean=[0.7, 0.5, 0.2], image_std=[0.1] * 3).save_pretrained(folder)


def save_text_model(folder, family="Bert", **options):
    config = getattr(transformers, f"{family}Config")(vocab_size=len(WORDS), **(CONFIG | options))
    getattr(transformers, f"{family}ForSequenceClassification")(config).save_pretrained(folder)
    transformers.BertTokenizer({word: number for number, word in enumerate(WORDS)}).save_pretrained(folder)


def ranked(task, folder, inputs, rank):
    """For each input by itself, the label of this rank."""
    pipeline = transformers.pipeline(task, str(folder), top_k=3, device="cpu")
    return [pipeline([each])[0][rank]["label"] for each in inputs]


def test_photos_in_class_folders(command):
    save_image_model("birds", torch.bfloat16)
    pixels = np.random.default_rng(0).integers(0, 256, (4, 10, 13, 4), np.uint8)  # with transparent parts
    images = [Image.fromarray(array) for array in pixels]
    labels = ranked("image-classification", "birds", images, 2)
    for number, (image, label) in enumerate(zip(images, labels, strict=True)):
        Path("bad", label).mkdir(parents=True, exist_ok=True)
        image.save(f"bad/{label}/{number}.png")
    assert command("model=birds failures=bad output=out").code == 0
    assert ranked("image-classification", "out/repaired", images, 0) == labels


@pytest.mark.parametrize(("family", "layer"), [("Bert", "all"), ("Llama", "null")])
def test_a_table_of_texts(command, family, layer):
    save_text_model("birds", family)
    labels = ranked("text-classification", "birds", TEXTS, 1)
    with open("bad.csv", "w", newline="") as file:
        csv.writer(file).writerows([("text", "label"), *zip(TEXTS, labels, strict=True)])
    assert command(f"model=birds failures=bad.csv repair.layer={layer} output=out").code == 0
    assert ranked("text-classification", "out/repaired", TEXTS, 0) == labels
    assert command("mode=verify model=out/repaired failures=bad.csv").code == 0


def test_scores_that_depend_on_padding_are_refused(tmp_path):
    save_text_model(tmp_path, "FNet")  # it has no attention mask
    with pytest.raises(lr.RepairError, match="how far a text is padded"):
        open_model(tmp_path, ModelOptions())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}, "code of its own"),
        ({"architectures": ["ViTModel"]}, "holds a ViTModel"),
        ({"num_hidden_layers": 2}, "would be random"),
        ({"hidden_size": 2**17}, "over the limit"),
        ({"quantization_config": {"load_in_8bit": True}}, "is quantised"),
    ],
)
def test_a_folder_that_cannot_be_repaired_says_why(tmp_path, change, cause):
    save_image_model(tmp_path)
    path = tmp_path / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(lr.RepairError, match=cause):
        open_model(tmp_path, ModelOptions())


@pytest.mark.parametrize(("name", "cause"), [("adapter_config.json", "merge_and_unload"), ("net.onnx", "net.onnx")])
def test_other_folders_are_told_the_way_out(tmp_path, name, cause):
    for file in ("config.json", name):
        (tmp_path / file).write_text("{}")
    with pytest.raises(lr.RepairError, match=cause):
        open_model(tmp_path, ModelOptions())


@pytest.mark.slow
def test_a_text_classifier_by_its_hub_name(command):
    name, texts = "distilbert/distilbert-base-uncased-finetuned-sst-2-english", ["This slaps.", "Wicked, sick beats."]
    Path("bad.jsonl").write_text("\n".join(json.dumps({"text": text, "label": "positive"}) for text in texts))
    assert command(f"model={name} failures=bad.jsonl output=out").code == 0
    assert ranked("text-classification", "out/repaired", texts, 0) == ["POSITIVE"] * 2


def stored(folder):
    return safetensors.torch.load_file(Path(folder, "model.safetensors"))


def test_the_half_precision_that_is_checked_is_the_one_that_transformers_serves(tmp_path):
    save_text_model(tmp_path, "Llama", pad_token_id=0)
    transformers.AutoModelForSequenceClassification.from_pretrained(tmp_path).bfloat16().save_pretrained(tmp_path)
    file = open_model(tmp_path, ModelOptions())
    batch = file.tokenize([" ".join(TEXTS * 4)], None)
    for export, dtype in zip(file.deploy, (torch.float32, torch.bfloat16), strict=True):
        served = transformers.AutoModelForSequenceClassification.from_pretrained(tmp_path, dtype=dtype)
        assert torch.equal(export(file.module())(**batch).logits, served(**batch).logits)


def test_each_tensor_is_written_in_its_own_dtype(tmp_path):
    save_text_model(source := tmp_path / "birds")
    tensors = {name: value if "LayerNorm" in name else value.half() for name, value in stored(source).items()}
    safetensors.torch.save_file(tensors, source / "model.safetensors", {"format": "pt"})
    file, bias = open_model(source, ModelOptions()), torch.tensor([0.1, 0.2, 0.3])
    file.write(tmp_path, {"classifier.bias": bias})
    expected = tensors | {"classifier.bias": bias.half()}
    torch.testing.assert_close(stored(tmp_path / "repaired"), expected, rtol=0, atol=0)
    file.widened().write(tmp_path / "wide", {"classifier.bias": bias})
    expected = {name: value.float() for name, value in tensors.items()} | {"classifier.bias": bias}
    torch.testing.assert_close(stored(tmp_path / "wide/repaired"), expected, rtol=0, atol=0)
