"""Properties are read as they are meant, or refused with their line."""

import gzip
import random

import pytest
import torch
from torch import nn

import lightning_repair as lr
from lightning_repair.files import read_vnnlib

HEAD = "".join(f"(declare-const {name} Real)\n" for name in ("X_0", "X_1", "Y_0", "Y_1"))
BOX = "(assert (>= X_0 0))\n(assert (<= X_0 1))\n(assert (>= X_1 -1)) ; a comment (\n(assert (<= X_1 2e0))\n"
TEXT = HEAD + BOX + "(assert (or (and (>= Y_0 0.5) (<= Y_1 Y_0)) (and (<= Y_1 (- 0.5)))))\n"


def identity():
    model = nn.Linear(2, 2)
    model.weight.data, model.bias.data = torch.eye(2), torch.zeros(2)
    return model


def read(tmp_path, content):
    (path := tmp_path / "p.vnnlib").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_vnnlib(path, identity())


@pytest.mark.parametrize(
    "content",
    [TEXT, TEXT.replace("\n", "\r\n"), TEXT.encode("utf-16"), "\ufeff" + TEXT, gzip.compress(TEXT.encode(), mtime=0)],
    ids=["plain", "Windows", "UTF-16", "marked", "packed"],
)
def test_the_asserted_outputs_are_the_unsafe_ones(tmp_path, content):
    spec, outputs = read(tmp_path, content), torch.randn(500, 2).double()
    assert (spec.lower.tolist(), spec.upper.tolist()) == ([[0, -1]], [[1, 2]])
    first, second = outputs.T
    unsafe = ((first >= 0.5) & (second <= first)) | (second <= -0.5)
    assert torch.equal(spec.requirement.bind(500, (2,)).right(outputs), ~unsafe)


def test_each_of_several_boxes_has_its_own_outputs(tmp_path):
    either = "(assert (or (and (>= X_0 0) (<= X_0 1) (>= Y_0 2)) (and (>= X_0 2) (<= X_0 3) (>= Y_0 2.5))))"
    report = lr.verify(identity(), read(tmp_path, HEAD + "(assert (= X_1 0))" + either))
    assert (report.failing, report.undecided) == ((1,), ())
    assert report.counterexamples[0, 0] >= 2.5


def test_an_output_on_the_border_is_unsafe(tmp_path):
    assert lr.verify(identity(), read(tmp_path, HEAD + BOX + "(assert (>= Y_0 1))")).failing == (0,)
    assert lr.verify(identity(), read(tmp_path, HEAD + BOX + "(assert (>= Y_0 1.001))")).holds


def softmax_report(tmp_path, biases, unsafe, activation=nn.Softmax):
    """The logits are `biases`, plus the first input for the second class."""
    model = nn.Sequential(nn.Linear(2, 3), activation(1))
    model[0].weight.data, model[0].bias.data = torch.tensor([[0, 0], [1.0, 0], [0, 0]]), torch.tensor(biases).float()
    (path := tmp_path / "p.vnnlib").write_text(f"{HEAD}(declare-const Y_2 Real){BOX}(assert {unsafe})")
    return model, (spec := read_vnnlib(path, model)), lr.verify(model, spec, time_limit=20)


@pytest.mark.parametrize("activation", [nn.Softmax, nn.LogSoftmax])
@pytest.mark.parametrize(
    "unsafe",
    [
        "(or (>= Y_1 Y_0) (>= Y_2 Y_0))",
        "(or (> Y_1 Y_0) (> Y_2 Y_0))",
        "(>= Y_1 Y_0)",
        "(< Y_0 Y_1)",
        "(and (>= Y_1 Y_0) (>= Y_1 Y_2))",
    ],
)
def test_an_order_of_probabilities_is_proved_refuted_and_repaired(tmp_path, unsafe, activation):
    assert softmax_report(tmp_path, [1.1, 0, 0], unsafe, activation)[2].holds
    model, spec, report = softmax_report(tmp_path, [0.9, 0, 0], unsafe, activation)
    assert (report.failing, report.undecided) == ((0,), ())
    outputs = lr.repair(model, spec, norm="l2").model(torch.cartesian_prod(*torch.tensor([[0.0, 1], [-1, 2]])))
    assert (outputs[:, 1] <= outputs[:, [0, 2]].amax(1)).all()


def test_probabilities_that_both_underflow_tie(tmp_path):
    assert not softmax_report(tmp_path, [2, 0, 200], "(>= Y_1 Y_0)")[2].holds
    assert softmax_report(tmp_path, [2, 0, 200], "(> Y_1 Y_0)")[2].holds
    assert not softmax_report(tmp_path, [2, 0, 80], "(>= Y_1 Y_0)")[2].failing  # It is safe, though out of the range.


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (HEAD + BOX + "(assert (<= Y_7 0))", "line 9.*Y_7"),
        (HEAD + BOX + "(assert (<= (* Y_0 Y_1) 0))", "line 9.*not linear"),
        (HEAD + BOX + "(assert (<= X_0 Y_0))", "line 9"),
        (HEAD + BOX + "(assert (<= Y_0 0)", "line 9.*never closes"),
        (HEAD + BOX, "nothing said of the outputs"),
        (HEAD + "(assert (<= Y_0 0))", "line 1.*X_0 has no lower bound"),
        (HEAD + BOX + "(assert (or (<= Y_0 0) (<= Y_1 0)))\n" * 40, "more than"),
        ("(" * 100, "nest"),
        (gzip.compress(b" " * (33 << 20), 1, mtime=0), "limit of 32 MiB"),
        (TEXT + "(declare-const Y_2 Real)", "3 outputs, but the model has 2"),
    ],
    ids=range(10),
)
def test_a_bad_property_is_refused(tmp_path, content, cause):
    with pytest.raises(lr.RepairError, match=cause):
        read(tmp_path, content)


def test_a_damaged_property_is_read_or_refused_but_never_crashes(tmp_path):
    rng, refused = random.Random(0), 0
    words = TEXT.replace("(", "( ").replace(")", " )").replace("\n", " \n ").split(" ")
    spare = [*words, "1e999", "nan", "*", "/", "0", "not", "X_99999999999", "\0", "é", "()", "<", "="]
    for _ in range(400):
        damaged = list(words)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(damaged))
            damaged[at : at + rng.randint(0, 2)] = rng.sample(spare, rng.randint(0, 2))
        try:
            spec = read(tmp_path, " ".join(damaged))
        except lr.RepairError:
            refused += 1
        else:
            assert (spec.lower <= spec.upper).all()
    assert 200 < refused < 400
