"""WikiGold's tagged sentences, CounterFact's edits, and the models from Hugging Face that go with them."""

import json
import re
from dataclasses import dataclass, fields
from itertools import groupby
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from experiments.data.cache import require

TAGGER, LANGUAGE_MODEL = "dslim/bert-base-NER", "openai-community/gpt2"
_WINDOW = 128  # tokens in a row of running text

Sentence = list[tuple[str, str]]
"""Words and their tags."""


@dataclass(frozen=True)
class Edit:
    """One of CounterFact's records. Its answers have no leading space."""

    prompt: str
    target_new: str
    subject: str
    ground_truth: str
    rephrase_prompt: str
    locality_prompt: str
    locality_ground_truth: str


def edits() -> list[Edit]:
    keys = [field.name for field in fields(Edit)]
    path = require("counterfact/counterfact-1k.json", f"a JSON list of CounterFact's records, with {', '.join(keys)},")
    return [Edit(*(record[key] for key in keys)) for record in json.loads(path.read_text(encoding="utf-8"))]


def articles() -> list[list[Sentence]]:
    text = require("ner/wikigold.conll.txt", "WikiGold in CoNLL format").read_text(encoding="utf-8")
    found = [[block.splitlines() for block in part.strip().split("\n\n")] for part in text.split("-DOCSTART- O")]
    return [[[(line.split()[0], line.split()[1]) for line in lines] for lines in part] for part in found if part[0]]


def tagged(tokenizer: Any, classes: dict[str, int], sentences: list[Sentence]) -> tuple[dict[str, Tensor], Tensor]:
    """A padded batch, and a tag at the first token of each word. The first word of a run of one kind begins it."""
    words = [[word for word, _ in sentence] for sentence in sentences]
    batch = tokenizer(words, is_split_into_words=True, padding=True, return_tensors="pt")
    labels = torch.full(batch["input_ids"].shape, -100)
    for row, sentence in enumerate(sentences):
        for index, (_, tag) in enumerate(sentence):
            begins = tag != "O" and (index == 0 or sentence[index - 1][1] != tag)
            labels[row, batch.word_to_tokens(row, index).start] = classes["B" + tag[1:] if begins else tag]
    return dict(batch), labels


def running_text(tokenizer: Any, role: str, tokens: int) -> Tensor:
    """Rows of Wikipedia's text. The roles "reference", "tuning" and "test" have different articles."""
    own = articles()[("reference", "tuning", "test").index(role) :: 3]
    text = "\n".join(" ".join(word for sentence in article for word, _ in sentence) for article in own)
    text = re.sub(r"(?<=\() | (?=[.,;:)%]|'s\b)", "", text)
    found = torch.tensor(tokenizer(text, verbose=False)["input_ids"][:tokens])
    return found.unfold(0, min(_WINDOW, len(found)), _WINDOW)


def names() -> list[str]:
    """The people, places and other things that the reference articles name."""
    runs = (run for article in articles()[::3] for sentence in article for run in groupby(sentence, itemgetter(1)))
    return list(dict.fromkeys(" ".join(word for word, _ in words) for tag, words in runs if tag != "O"))


def tagger(name: str = TAGGER) -> Any:
    from transformers import AutoModelForTokenClassification

    return AutoModelForTokenClassification.from_pretrained(name).eval()


def language_model(name: str = LANGUAGE_MODEL) -> Any:
    from transformers import AutoModelForCausalLM

    return AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32).eval()


def tokenizer_of(model: Any) -> Any:
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(model.name_or_path)
