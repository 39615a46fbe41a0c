"""A suite of format version 1 keeps its meaning. The lines here are frozen: add to them, and never edit them."""

import hashlib
import struct

import pytest
import torch
from torch import nn

import lightning_repair as lr

NPY = b"\x93NUMPY\x01\x00v\x00" + b"{'descr': '<f4', 'fortran_order': False, 'shape': (3,), }".ljust(117) + b"\n"
NPY += struct.pack("<3f", 0, 2, 1)
NAME = f"inputs/{hashlib.sha256(NPY).hexdigest()[:32]}.npy"
POINT = '{"tensor": {"dtype": "float32", "values": [-1.0, 2.0, 1.0]}}'
CORNERS = '{"dtype": "float64", "values": [[0, 2, 0], [1, 3, 1]%s]}'

# Each input with something that the identity function gives for it, and something that it does not.
CASES = [
    (POINT, '"label": 1', '"label": 2'),
    (POINT, '"label": "1", "margin": 0.5', '"label": "1", "margin": 1.5'),
    (POINT, '"label": "dog", "classes": {"dog": 1}', '"label": "fox", "classes": {"fox": 2}'),
    (POINT, '"any_label": [0, 1]', '"any_label": [0, 2]'),
    (POINT, '"multilabel": [0, 1, -1]', '"multilabel": [0, 1, 1], "threshold": 0.8'),
    (POINT, '"multilabel": 0, "multilabel_by_output": [0, 1, 1]', '"multilabel": 0, "multilabel_by_output": [0, 1]'),
    (POINT, '"present": ["1", "2"]', '"present": ["1"]'),
    (POINT, '"value": [null, 2.1, 1], "tolerance": [0.2]', '"value": [null, 2.3, 1], "tolerance": [0.2]'),
    (POINT, '"lower": "-inf", "upper": [0, "inf", 1.5]', '"lower": 0, "upper": "inf"'),
    (POINT, '"a": [[1, 1, 0]], "b": [1.5]', '"a": [[1, 1, 0]], "b": [0.5]'),
    (POINT, '"avoid_a": [[[1, 0, 0]]], "avoid_b": [[-2]]', '"avoid_a": [[[1, 0, 0]]], "avoid_b": [[0]]'),
    (f'{{"tensor": {{"dtype": "float32", "shape": [3], "file": "{NAME}"}}, "raw": true}}', '"label": 1', '"label": 0'),
    ('{"tensor": {"args": [{"dtype": "float32", "values": [0, 1, 0]}]}}', '"label": 1', '"label": 0'),
    ('{"tensor": {"kwargs": {"input": {"dtype": "float32", "values": [0, 1, 0]}}}}', '"label": 1', '"label": 0'),
    ('{"row": {"a": 0, "b": 1.5, "c": true}}', '"label": 1', '"label": 2'),
    ('{"text": "abb"}', '"label": 1', '"label": 0'),
    ('{"text": ["a", "bb"]}', '"label": 1', '"label": 0'),
    (f'{{"segment": {CORNERS % ""}}}', '"label": 1', '"lower": "-inf", "upper": 2.5'),
    (f'{{"box": {CORNERS % ""}}}', '"label": 1', '"label": 1, "margin": 1.5'),
    (f'{{"polygon": {CORNERS % ", [0, 3, 2]"}}}', '"label": 1', '"label": 1, "margin": 1.5'),
]


def encode(raw):
    rows = [item.values() if isinstance(item, dict) else map("".join(item).count, "abc") for item in raw]
    return torch.tensor([list(map(float, row)) for row in rows])


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "inputs").mkdir()
    (tmp_path / NAME).write_bytes(NPY)
    (tmp_path / "suite.json").write_text('{"version": 1}\n')
    for name, number, column in (("pass", 9999, 1), ("fail", 10000, 2)):
        lines = [
            f'{{"id": "{name} {n}", "input": {case[0]}, "expected": {{{case[column]}}}, "tags": ["t"], "note": "n"}}\n'
            for n, case in enumerate(CASES)
        ]
        (tmp_path / f"cases-{number}-0123abcd.jsonl").write_text("".join(lines))
    return tmp_path


def test_every_field_means_what_it_did(folder):
    model = nn.Linear(3, 3, bias=False)
    model.weight.data = torch.eye(3)
    suite = lr.Suite(folder, encode)
    assert suite.ids == tuple(f"{name} {n}" for name in ("pass", "fail") for n in range(len(CASES)))
    assert suite.check(model).failing == suite.ids[len(CASES) :]
    assert {(case.tags, case.note) for case in suite.cases} == {(("t",), "n")}


def test_ids_from_the_content_stay_the_same(tmp_path):
    suite = lr.Suite(tmp_path)
    assert suite.add(["a text"], [1]) + suite.add(torch.tensor([[0.5, 2.0]]), [0]) == ("13b769e79a1c", "2916936a04df")
