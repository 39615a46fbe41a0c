"""The walk-through and the example line of the manual work as written."""

import csv
import random
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

import lightning_repair as lr

from ..test_manual import blocks

TOPICS = {"card": "card arrive post lost", "rate": "rate euro exchange fee", "top_up": "top up failed account"}


def write_questions(name, count, mislabelled):
    words = " ".join(TOPICS.values()).split()
    with open(name, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["text", "category"])
        for topic in random.choices(list(TOPICS), k=count):
            text = " ".join([*random.sample(TOPICS[topic].split(), 3), *random.sample(words, 2)])
            writer.writerow([text, random.choice(list(TOPICS)) if mislabelled else topic])


@pytest.mark.parametrize("data", ["made up", pytest.param("Banking77", marks=pytest.mark.slow)])
def test_the_walk_through(data, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if data == "Banking77":
        shutil.copytree(request.getfixturevalue("data_dir") / "banking77", tmp_path, dirs_exist_ok=True)
    else:
        write_questions("train.csv", 24, mislabelled=False)
        write_questions("test.csv", 70, mislabelled=True)
    names = {}
    for example in blocks("docs/suite.md", "python"):
        exec(example if data == "Banking77" else example.replace("1024", "32").replace("128", "8"), names)
    assert len(names["suite"]) == len(names["bugs"]) - 1 > 0
    assert names["suite"].check(names["result"].model).holds
    assert len(ElementTree.parse("cases.xml").findall(".//failure")) == len(names["report"].failing) > 0


def test_the_example_of_a_line(tmp_path):
    Path(tmp_path, "suite.json").write_text('{"version": 1}')
    Path(tmp_path, "cases.jsonl").write_text(blocks("docs/formats.md", "json")[0])
    assert lr.Suite(tmp_path).ids == ("BUG-7",)
