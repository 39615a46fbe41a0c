"""Must-pass cases: `Suite.repair` beside the exact repair and fine-tuning with replay, by their negative flips."""

import copy
import csv
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import lightning_repair as lr
from experiments.data import Labelled, converged, images
from experiments.data.cache import require
from experiments.methods import Outcome, outcome_of
from experiments.tasks import Task, failures, predictions

_TEXT_MODEL = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
_TEXTS_AT_ONCE = 50
_CASES_A_STEP, _REPLAYED_A_STEP, _CHECK_INTERVAL = 32, 224, 10


def must_pass(*, model: nn.Module, name: str, size: int, previous: bool, seed: int, **unused: object) -> Task:
    """The first `size` validation failures of a converged network, with its training set as the ordinary data.

    With `previous`, the model in service is one that was trained on half of that set, from another seed.
    """
    data = converged.splits(name)
    inputs, labels = converged.failures(model, data.val, size)
    old = converged.network(name, seed + 1, 0.5) if previous else None

    def measure(repaired: nn.Module) -> dict[str, float]:
        before, own, after = (converged.predictions(each, data.test[0]) for each in (old or model, model, repaired))
        passing = converged.predictions(repaired, inputs) == labels if size else torch.ones(1)
        return _metrics(passing, before, own, after, data.test[1])

    spec = lr.Points(inputs, lr.Labels(labels)) if size else None
    options: dict[str, Any] = {"reference": data.train[0], "training": data.train, "previous": old, "measure": measure}
    return Task(model=model, spec=spec, drawdown_set=data.test, **options)


def photos(*, model: nn.Module, size: int, ordinary: int, **unused: object) -> Task:
    """An ImageNet model's first `size` failures among the field photos, with `ordinary` reference photos."""
    inputs, labels = (each[:size] for each in failures(model, images.imagenet("field", 10 * size)))

    def measure(repaired: nn.Module) -> dict[str, float]:
        unseen, truth = images.imagenet("drawdown")
        before = predictions(model, unseen)
        return _metrics(predictions(repaired, inputs) == labels, before, before, predictions(repaired, unseen), truth)

    spec, reference = lr.Points(inputs, lr.Labels(labels)), images.imagenet("reference", ordinary)[0]
    return Task(model=model, spec=spec, drawdown_set=None, reference=reference, measure=measure)


def text_classifier() -> nn.Module:
    """DistilBERT for sentiment, from the Hugging Face hub."""
    from transformers import AutoModelForSequenceClassification

    return AutoModelForSequenceClassification.from_pretrained(_TEXT_MODEL)


def texts(*, model: nn.Module, size: int, ordinary: int, seed: int, **unused: object) -> Task:
    """`size` false alarms of `text_classifier`: plain questions from Banking77 that it calls negative.

    These texts have no sentiment labels, so every changed prediction counts as a negative flip.
    """
    from transformers import AutoTokenizer

    with require("banking77/train.csv", "Banking77's training texts").open(encoding="utf-8", newline="") as file:
        rows = [row["text"] for row in csv.DictReader(file)]
    rows = [rows[index] for index in torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))]
    tokenizer: Any = AutoTokenizer.from_pretrained(_TEXT_MODEL)
    encode = partial(tokenizer, padding=True, return_tensors="pt")

    def batches(some: list[str]) -> list[dict[str, Tensor]]:
        some = sorted(some, key=len)
        return [dict(encode(some[first : first + _TEXTS_AT_ONCE])) for first in range(0, len(some), _TEXTS_AT_ONCE)]

    @torch.no_grad()
    def classes(network: nn.Module, given: list[dict[str, Tensor]]) -> Tensor:
        return torch.cat([network(**batch).logits.argmax(1) for batch in given])

    questions = [text for text in rows[2 * ordinary :] if text.startswith(("How", "Can", "Where"))][: 2 * size]
    negative = classes(model, [dict(encode(questions))]) == 0
    cases = dict(encode([text for text, is_negative in zip(questions, negative, strict=True) if is_negative][:size]))

    def measure(repaired: nn.Module) -> dict[str, float]:
        before = classes(model, unseen := batches(rows[ordinary : 2 * ordinary]))
        return _metrics(classes(repaired, [cases]) == 1, before, before, classes(repaired, unseen), before)

    reference: Any = batches(rows[:ordinary])
    return Task(
        model=model, spec=lr.Points(cases, lr.Labels(1)), drawdown_set=None, reference=reference, measure=measure
    )


def suite_repair(task: Task) -> Outcome:
    """`Suite.repair`, with its defaults. It is given labels only where there is a previous model."""
    with tempfile.TemporaryDirectory() as folder:
        suite = lr.Suite(folder)
        if task.spec is not None:
            suite.add(task.spec.inputs, task.spec.requirement.labels.expand(len(task.spec)))
        data = task.reference if task.previous is None else task.training
        return _timed(lambda: outcome_of(suite.repair(task.model, data, task.previous, progress=False)))


def fine_tune_with_replay(task: Task, *, learning_rate: float, steps: int, seed: int) -> Outcome:
    """Adam on batches of the cases and of the labelled training set, until every case passes."""
    if task.training is None:
        raise lr.RepairError("This method replays a training set, but the task has none. Use experiment=suites.")
    cases, training = (task.spec.inputs, task.spec.requirement.labels), task.training
    generator = torch.Generator().manual_seed(seed)

    def drawn(data: Labelled, count: int) -> Labelled:
        index = torch.randint(len(data[1]), (count,), generator=generator)
        return data[0][index], data[1][index]

    def train() -> Outcome:
        for step in range(steps):
            if step % _CHECK_INTERVAL == 0 and converged.predictions(model, cases[0]).equal(cases[1]):
                return Outcome(status="stopped", message=f"All pass after {step} steps.", model=model, metrics={})
            inputs, labels = map(
                torch.cat, zip(drawn(cases, _CASES_A_STEP), drawn(training, _REPLAYED_A_STEP), strict=True)
            )
            optimizer.zero_grad()
            converged.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
        return Outcome(status="out of epochs", message=f"Some fail after {steps} steps.", model=model, metrics={})

    model = copy.deepcopy(task.model)
    optimizer = torch.optim.Adam(model.parameters(), learning_rate)
    return _timed(train)


def _timed(method: Callable[[], Outcome]) -> Outcome:
    started = time.process_time()
    outcome = method()
    return replace(outcome, metrics={**outcome.metrics, "time/cpu": time.process_time() - started})


def _metrics(passing: Tensor, served: Tensor, original: Tensor, repaired: Tensor, labels: Tensor) -> dict[str, float]:
    """The arguments in the middle are three models' predictions on the test set. The first model is in service."""
    served, original, repaired = served == labels, original == labels, repaired == labels
    return {
        "repair/efficacy": float(passing.double().mean()),
        "test/flips_before": int((served & ~original).sum()),
        "test/flips": int((served & ~repaired).sum()),
        "test/accuracy_change": float(repaired.double().mean() - original.double().mean()),
    }
