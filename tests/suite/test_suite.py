"""A stored case means what its specification meant, for every kind of input and requirement."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_repair as lr
from lightning_repair.spec.clauses import Avoid

from ..language import models as language


@pytest.fixture
def suite(tmp_path):
    return lr.Suite(tmp_path / "cases")


def mlp(outputs=3):
    return nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, outputs))


def failing_numbers(suite, model, **options):
    """Through a suite that is opened anew, so that only the folder can have kept the cases."""
    reopened = lr.Suite(suite.path, **options)
    return tuple(map(reopened.ids.index, reopened.check(model).failing))


def near(outputs):
    return outputs + 0.15 * torch.randn_like(outputs)


REQUIREMENTS = {
    "labels": lambda y: lr.Labels(torch.randint(y.shape[1], (len(y),)), 0),
    "one label for all": lambda y: lr.Labels(0, 0),
    "a margin each": lambda y: lr.Labels(y.argmax(1), torch.rand(len(y)) / 2),
    "ragged choices": lambda y: lr.AnyLabel([[0], [0, 1], *[[1]] * (len(y) - 2)], 0),
    "a mask of choices": lambda y: lr.AnyLabel(nn.functional.one_hot(near(y).argmax(1), y.shape[1]).bool(), 0),
    "multilabel": lambda y: lr.MultiLabel((near(y) > 0).long().masked_fill(torch.rand_like(y) < 0.3, -1), 0),
    "multilabel for all": lambda y: lr.MultiLabel((y[0] > 0).long(), 0),
    "thresholds": lambda y: lr.MultiLabel((y > 0).long(), 0, threshold=torch.linspace(0.45, 0.55, y.shape[1])),
    "bounds": lambda y: lr.Bounds(near(y) - 0.2, near(y).masked_fill(y > 0, torch.inf) + 0.2),
    "a bound for each output": lambda y: lr.Bounds(upper=y.mean(0) + 0.05),
    "a bound for each input": lambda y: lr.Bounds(lower=near(y.amin(1))),
    "halfspaces": lambda y: lr.Halfspaces(torch.ones(1, y.shape[1]), near(y.sum(1, keepdim=True))),
    "avoid": lambda y: Avoid(torch.ones(1, 1, 1, y.shape[1]).double(), y.sum(1).mean().double().view(1, 1, 1)),
}


@pytest.mark.parametrize("count", [3, 12], ids=["as many inputs as outputs", "more inputs"])
@pytest.mark.parametrize("name", REQUIREMENTS)
def test_every_requirement_fails_where_its_specification_does(suite, name, count):
    model, x = mlp(), torch.randn(count, 4)
    spec = lr.Points(x, REQUIREMENTS[name](model(x).detach()))
    suite.add(spec.take([count - 1]))
    suite.add(spec.take(slice(count - 1)))
    order = [count - 1, *range(count - 1)]
    expected = tuple(sorted(map(order.index, lr.verify(model, spec).failing)))
    assert failing_numbers(suite, model) == lr.verify(model, suite).failing == expected


def test_regions_are_proved_and_a_failing_one_shows_its_counterexample(suite):
    model, x = mlp(), torch.randn(4, 4)
    labels = lr.Labels(model(x).argmax(1), 0)
    sizes = torch.tensor([1e-3, 30, 1e-3, 30])[:, None]
    corners = torch.stack([x, x + sizes * torch.randn(4, 4), x + sizes * torch.randn(4, 4)], 1).double()
    spec = [lr.Segments(x, corners[:, 1], labels), lr.Polygons(corners, labels), lr.Boxes(x - sizes, x + sizes, labels)]
    suite.add(spec)
    assert failing_numbers(suite, model) == lr.verify(model, spec).failing != ()
    assert all(" at [" in result.actual for result in suite.check(model).results if not result.passed)


def test_a_segment_that_fails_between_two_floats_does_not_take_anothers_counterexample(suite):
    model = nn.Sequential(nn.Linear(1, 2), nn.ReLU(), nn.Linear(2, 1))  # |41x - 1|, less a little
    for parameter, values in zip(model.parameters(), ([[41], [-41]], [-1, 1], [[1e9, 1e9]], [-1]), strict=True):
        parameter.data = torch.tensor(values).float()
    suite.add(lr.Segments(torch.tensor([[0.0], [5.0]]), torch.tensor([[1.0], [6.0]]), lr.Labels([1, 0])))
    narrow, wide = suite.check(model).results
    assert (narrow.passed, wide.passed) == (False, False)
    assert 5 <= float(wide.actual.rpartition(" at ")[2]) <= 6


def test_a_function_whose_outputs_depend_on_the_batch_is_only_tested(suite):
    suite.add(torch.tensor([[2.0, 1.0], [9.0, 1.0]]), 0)
    assert not suite.check(lambda x: x).notes
    assert "not a proof" in str(suite.check(lambda x: 3 * x / x.max()))


def test_labels_for_positions_and_large_inputs_are_kept_in_files(suite):
    model, x = nn.Conv2d(1, 3, 1), torch.randn(3, 1, 20, 20)
    labels = model(x).argmax(1)
    labels[0, :5], labels[1, 2, 3] = 255, (labels[1, 2, 3] + 1) % 3
    suite.add(x, lr.Labels(labels, ignore_index=255), ids=["a", "b", "c"])
    report = lr.Suite(suite.path).check(model)
    assert report.failing == ("b",)
    assert "(2, 3)" in report.results[1].actual
    assert torch.equal(suite.properties()[0].inputs, x)
    suite.remove(["a", "b"])
    assert len(list((suite.path / "inputs").iterdir())) == 2


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(9, 4), nn.Linear(4, 3)

    def forward(self, tokens, features, scale=1.0):
        return self.head(self.table(tokens).mean(1) + scale * features)


@pytest.mark.parametrize("by_name", [False, True])
def test_several_inputs_keep_their_types_and_flags(suite, by_name):
    model, batch = TwoInputs(), (torch.randint(9, (6, 5)), torch.randn(6, 4), -3.0)
    labels = model(*batch).argmax(1)
    labels[4] = (labels[4] + 1) % 3
    suite.add(dict(zip(["tokens", "features", "scale"], batch, strict=True)) if by_name else batch, labels)
    assert failing_numbers(suite, model) == (4,)


def letter_counts(texts):
    return torch.tensor([[float(text.count(letter)) for letter in "abc"] for text in texts])


def test_texts_are_stored_raw_and_class_names_outlive_their_list(suite):
    texts = ["a cab, aa", "=b\r\nb\u2028\ud800", "ccc"]
    lr.Suite(suite.path, classes=["ay", "bee", "sea"]).add(texts, ["ay", "bee", "ay"], ids=[7, 8, 9], note="n")
    assert [case.content for case in suite.cases] == texts
    with pytest.raises(lr.RepairError, match="encode"):
        suite.check(nn.Identity())
    assert lr.Suite(suite.path, letter_counts).check(nn.Identity()).failing == ("9",)
    with pytest.raises(lr.RepairError, match="4 names"):
        lr.Suite(suite.path, letter_counts, classes=["title", "ay", "bee", "sea"]).check(nn.Identity())
    reordered = lr.Suite(suite.path, letter_counts, classes=["sea", "bee", "ay"]).check(nn.Identity())
    assert reordered.failing == ("7",)
    assert (reordered.results[0].expected, reordered.results[0].actual) == ("ay", "sea")


def test_a_case_does_not_pass_as_the_class_that_took_over_its_output(suite):
    lr.Suite(suite.path, classes=["ay", "bee", "sea"]).add(torch.tensor([[0.0, 1, 0]]), ["bee"])
    assert lr.Suite(suite.path, classes=[f"LABEL_{n}" for n in range(3)]).check(nn.Identity()).holds
    assert lr.Suite(suite.path, classes={"B": 1, "bee": 1}).check(nn.Identity()).holds
    with pytest.raises(lr.RepairError, match=r"'bee'.*'sea'"):
        lr.Suite(suite.path, classes=["ay", "sea", "dee"]).check(nn.Identity())


def test_a_number_is_no_other_name_for_a_class(suite):
    lr.Suite(suite.path, classes=["bad", "good"]).add(torch.tensor([[1.0, 0]]), ["bad"])
    assert lr.Suite(suite.path, classes=[-1, 1]).check(nn.Identity()).holds


def test_classes_that_are_numbered_from_one_are_refused(suite):
    suite.add(torch.tensor([[0.0, 1]]), ["cat"])
    with pytest.raises(lr.RepairError, match="Count from 0"):
        lr.Suite(suite.path, classes={"cat": 1, "dog": 2}).check(nn.Identity())


class MeanOfTokens(nn.Module):
    """It has no mask, so padding changes its outputs."""

    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(27, 8), nn.Linear(8, 2)

    def forward(self, tokens):
        return self.head(self.table(tokens).mean(1))


def padded_letters(texts):
    return nn.utils.rnn.pad_sequence([torch.tensor([ord(letter) - 96 for letter in text]) for text in texts], True)


def test_texts_are_checked_and_repaired_alone_if_padding_changes_the_outputs(suite):
    model, texts = MeanOfTokens(), [*"abcdef", "z" * 40]
    suite = lr.Suite(suite.path, padded_letters)
    suite.add(texts, [0, 1, 0, 1, 0, 1, 0], ids=texts)

    def wrong_alone(model):
        return tuple(text for n, text in enumerate(texts) if model(padded_letters([text])).argmax() != n % 2)

    assert suite.check(model).failing == wrong_alone(model) != ()
    assert suite.check(model).notes
    assert wrong_alone(suite.repair(model, list("ghijklmn"), layer="head", progress=False).model) == ()
    assert tuple(texts[n] for n in lr.verify(model, suite).failing) == wrong_alone(model)
    assert wrong_alone(lr.repair(model, suite, norm="l2").model) == ()


def test_padding_is_noticed_when_characters_are_no_guide_to_tokens(suite):
    suite = lr.Suite(suite.path, lambda texts: padded_letters([[word[0] for word in text.split()] for text in texts]))
    suite.add(["a b", "a b c", "aaaa bbbb"], [0, 0, 0])
    assert suite.check(MeanOfTokens()).notes


def test_a_functions_probabilities_are_not_held_to_a_threshold_as_logits(suite):
    suite.add(torch.ones(1, 2), lr.Labels([0], threshold=0.7))
    with pytest.raises(lr.RepairError):
        suite.check(lambda x: torch.tensor([[0.1, 0.9]]))


def test_an_input_with_no_batch_axis_and_an_ambiguous_label_are_refused(suite):
    with pytest.raises(lr.RepairError):
        suite.add(torch.ones(6), torch.tensor(1))
    with pytest.raises(lr.RepairError):
        lr.Suite(suite.path, classes=[1, 2, 3]).add(torch.ones(1, 6), [2])
    assert not suite.path.exists()


def test_a_callbacks_failures_are_added_in_one_call(suite):
    model, x, y = mlp(), torch.randn(30, 4), torch.randint(3, (30,))
    callback = lr.RepairCallback(min_failures=99)
    trainer = pl.Trainer(callbacks=[callback], accelerator="cpu", logger=False, enable_progress_bar=False)
    trainer.validate(lr.RepairableModule(model), DataLoader(TensorDataset(x, y), 10), verbose=False)
    assert suite.add(callback) == suite.check(model).failing
    assert len(suite) == (model(x).argmax(1) != y).sum()


def test_images_are_copied_into_the_suite(suite, tmp_path):
    Image.new("RGB", (4, 4), "red").save(tmp_path / "red.jpg")
    suite.add([str(tmp_path / "red.jpg")], [0])
    suite.add([Image.new("RGB", (4, 4), "blue")], [1])
    (tmp_path / "red.jpg").unlink()

    def mean_colours(images):
        opened = [image if isinstance(image, Image.Image) else Image.open(image) for image in images]
        return np.stack([np.asarray(image).mean((0, 1)) for image in opened])

    assert failing_numbers(suite, nn.Identity(), encode=mean_colours) == (1,)
    with pytest.raises(lr.RepairError, match=r"red\.jpg"):
        suite.add([str(tmp_path / "red.jpg")], [0])


def test_later_rows_are_matched_to_the_first_by_name(suite):
    suite.add([{"id": "r1", "age": 1.0, "pay": 0.0}], [0])
    suite.add([{"Pay": 2.0, "extra": 9.0, "age": 0.0, "y": 1}], "y", ids="r2")
    assert suite.ids == ("r1", "r2")
    assert suite.check(nn.Identity()).holds
    with pytest.raises(lr.RepairError, match="pay"):
        suite.add([{"age": 3.0}], [0])


def test_a_repair_takes_raw_data_with_class_names_and_a_withdrawn_case_is_forgotten(suite):
    model, names = nn.Sequential(nn.Linear(3, 16), nn.ReLU(), nn.Linear(16, 3)), ["ay", "bee", "sea"]
    texts = ["".join(np.random.choice(list("abc"), 9)) for _ in range(60)]
    labels = [names[index] for index in model(letter_counts(texts)).argmax(1)]
    suite = lr.Suite(suite.path, letter_counts, names)
    suite.add(["a" * 20], model(letter_counts(["a" * 20])).argmin(1), ids="bug")
    suite.add(texts[:1], labels[:1], ids="fine")
    result = suite.repair(model, (texts, labels), progress=False)
    assert (suite.check(model).failing, suite.check(result.model).failing) == (("bug",), ())
    assert result.metrics.regressions is not None
    suite.remove("bug")
    assert torch.equal(suite.repair(model, texts, progress=False).model[2].weight, model[2].weight)


def test_completions_keep_their_options_and_show_what_was_said(suite):
    model, tokenizer = language.model("gpt2"), language.tokenizer("gpt2")
    said = language.continued(model, tokenizer, "The capital of", 2)
    suite.add(lr.Completions(["The capital of", "A river"], [said, " Paris"], tokenizer), ["own", "new"])
    suite.add(lr.Completions("Water", " boils", tokenizer, prefixes=["It is hot. "], margin=2.0), ids="prefixed")
    reopened = lr.Suite(suite.path, encode=tokenizer)
    report = reopened.check(model)
    assert report.failing == ("new", "prefixed")
    assert report.results[1].actual == repr(language.continued(model, tokenizer, "A river", 1))
    last = reopened.properties()[-1]
    assert last.prefixes == ["It is hot. "]
    assert last.requirement.margin == 2


def test_a_duplicate_id_or_another_label_names_both_cases_and_adds_nothing(suite):
    x = torch.randn(3, 4)
    suite.add(x[:1], [0], ids=["first"])
    with pytest.raises(lr.RepairError, match=r"first.*line 1.*input 1"):
        suite.add(x[1:], [0, 1], ids=["new", "first"])
    with pytest.raises(lr.RepairError, match=r"first.*second"):
        suite.add(x[[1, 0]].double(), lr.AnyLabel([1, 2]), ids=["new", "second"])
    assert suite.add(x[:1], [0]) == suite.ids == ("first",)
    suite.add(x[:1], lr.AnyLabel([0, 1]), ids="compatible")
    with pytest.raises(lr.RepairError, match="unknown"):
        suite.remove(["first", "unknown"])
    assert len(suite) == 2


@pytest.mark.parametrize(
    "arguments",
    [
        ([], []),
        (torch.ones(2, 4),),
        (["a", "b"],),
        (torch.ones(2, 4), [0, 1, 2]),
        (torch.ones(2, 4), [0.5, 1]),
        (torch.full((1, 4), torch.nan), [0]),
        ([object()], [0]),
        (["a"], [0], [None]),
        (["a", "b"], [0, 1], ["one"]),
        (["a", "a"], [0, 1]),
        (["a"], lr.Bounds(2, 1)),
    ],
)
def test_bad_input_leaves_no_folder(suite, arguments):
    with pytest.raises(lr.RepairError):
        suite.add(*arguments)
    assert not suite.path.exists()


def test_a_missing_suite_does_not_pass_and_a_label_out_of_range_is_named(suite):
    with pytest.raises(lr.RepairError, match="does not exist"):
        suite.check(mlp())
    suite.add(torch.randn(5, 4), [0, 1, 2, 0, 7], ids=list("vwxyz"))
    with pytest.raises(lr.RepairError, match="'z'"):
        suite.check(mlp())


def test_a_case_must_pass_in_each_format_and_a_function_can_be_checked(suite):
    model = nn.Linear(2, 2, bias=False)
    model.weight.data = torch.eye(2)
    suite.add(torch.tensor([[1.001, 1.0], [2.0, 1.0], [0.0, 1.0]]), 0, ids=["close", "clear", "wrong"])
    assert suite.check(model).failing == suite.check(lambda x: x.numpy()).failing == ("wrong",)
    report = suite.check(model, deploy="bfloat16")
    assert report.failing == ("close", "wrong")
    assert "bfloat16" in report.results[0].actual
