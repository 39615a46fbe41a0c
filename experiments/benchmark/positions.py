"""The benchmark's rows for a tagger, a language model and a segmenter."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import lightning_repair as lr
from experiments.benchmark.jobs import Options
from experiments.benchmark.lines import Line, Run, tenfold
from experiments.benchmark.measuring import Measurement, Memory, timed
from experiments.data import text
from lightning_repair.language.perplexity import perplexity

_SENTENCES, _SENTENCES_A_BATCH = 60, 20
_EDITS, _LAYER, _TOKENS = 50, "transformer.h.6.mlp.c_proj", 8192
_SCENES, _SIDE = 8, 128


def tags(options: Options) -> tuple[Measurement, float | None]:
    """The wrong tags of 60 sentences, and the optimum of the same repair on those tokens' features."""
    model = text.tagger()
    tokenizer = text.tokenizer_of(model)
    sentences = [sentence for article in text.articles() for sentence in article][:_SENTENCES]
    groups = [sentences[start : start + _SENTENCES_A_BATCH] for start in range(0, _SENTENCES, _SENTENCES_A_BATCH)]
    parts, features, wanted = [], [], []
    for inputs, labels in (text.tagged(tokenizer, model.config.label2id, group) for group in groups):
        with torch.no_grad():
            hidden = model.bert(**inputs).last_hidden_state
            wrong = (model.classifier(hidden).argmax(2) != labels) & (labels != -100)
        parts.append(lr.Points(inputs, lr.Labels(labels.where(wrong, -100))))
        features.append(hidden[wrong])
        wanted.append(labels[wrong])
    measured, _ = _repair(model, parts, "classifier", options)
    baseline, _ = timed(partial(_forward, model, [part.inputs for part in parts]), options.repeats)
    spec = lr.Points(torch.cat(features), lr.Labels(torch.cat(wanted)))
    measured = replace(measured, baseline_seconds=baseline, counts={**measured.counts, "tags": len(spec)})
    return measured, lr.repair(model.classifier, spec, norm="l2").objective


def edits(options: Options) -> tuple[Measurement, float]:
    """50 edits of GPT-2, and the fraction by which they raise its perplexity on other articles."""
    model = text.language_model()
    tokenizer = text.tokenizer_of(model)
    chosen = text.edits()[:_EDITS]
    spec = lr.Completions([edit.prompt for edit in chosen], [f" {edit.target_new}" for edit in chosen], tokenizer)
    reference, other = (text.running_text(tokenizer, role, _TOKENS) for role in ("reference", "test"))
    measured, repaired = _repair(model, [spec], _LAYER, options, reference={"input_ids": reference})
    baseline, _ = timed(partial(_forward, model, [{"input_ids": rows} for rows in reference.split(4)]), options.repeats)
    before, after = (perplexity(each, map(tuple, other.tolist())) if each else None for each in (model, repaired))
    return replace(measured, baseline_seconds=baseline), after / before - 1 if before and after else math.nan


def pixels(options: Options, scenes: int) -> Measurement:
    """A random segmenter, with a label at nearly every pixel."""
    torch.manual_seed(0)
    layers = [nn.Conv2d(3, 64, 5, padding=2), nn.ReLU(), nn.Conv2d(64, 21, 1)]
    model, images = nn.Sequential(*layers).eval(), torch.randn(scenes, 3, _SIDE, _SIDE)
    moved = nn.Conv2d(64, 21, 1).requires_grad_(False)
    with torch.no_grad():  # labels from a slightly different head, so that a repair exists
        features = (model[:2](image[None]) for image in images)
        tops = [(model[2](each) + 0.05 * moved(each)).topk(2, 1) for each in features]
    masks = torch.cat([top.indices[:, 0].where(top.values[:, 0] - top.values[:, 1] > 0.01, -100) for top in tops])
    measured, _ = _repair(model, [lr.Points(images, lr.Labels(masks, margin=0.005))], "2", options)
    return replace(measured, counts={**measured.counts, "pixels": int((masks != -100).sum())})


def _repair(
    model: nn.Module, parts: Sequence[Any], layer: str, options: Options, **settings: Any
) -> tuple[Measurement, nn.Module | None]:
    lr.verify(model, parts[0].take(slice(2)))
    memory = Memory()
    call = partial(lr.repair, model, parts, layer, norm="l2", time_limit=options.cap, progress=False, **settings)
    seconds, result = timed(call, options.repeats)
    measured = Measurement(
        seconds=seconds,
        peak_mib=memory.peak_mib(),
        status=result.status.name.lower(),
        objective=result.objective,
        split={name: value for name, value in result.timings.items() if name != "total"},
        counts={"rows": result.counts["rows"]},
    )
    return measured, result.model


@torch.no_grad()
def _forward(model: nn.Module, batches: list[dict[str, Tensor]]) -> None:
    for batch in batches:
        model(**batch)


def _passes(ours: Measurement) -> float:
    return ours.seconds / (ours.baseline_seconds or math.nan)


def _tags(run: Run) -> Iterator[Line]:
    ours, optimum = run(tags)
    same = math.isclose(ours.objective or math.nan, optimum or math.nan, rel_tol=1e-3)
    yield Line(
        work=f"BERT, {ours.counts['tags']} wrong tags in {_SENTENCES} sentences, `classifier`, `l2`",
        ours=ours,
        ratio=f"{_passes(ours):.2f} forward passes; {'same optimum' if same else 'optimum not confirmed'}",
        target="≤ 4",
        holds=ours.status == "optimal" and same and _passes(ours) <= 4,
    )


def _edits(run: Run) -> Iterator[Line]:
    ours, rise = run(edits)
    yield Line(
        work=f"GPT-2, {_EDITS} edits, `{_LAYER}`, `l2`, {_TOKENS:,} reference tokens",
        ours=ours,
        ratio=f"{_passes(ours):.2f} forward passes over the reference; perplexity {rise:+.1%}",
        target="≤ 8; ≤ +3%",
        holds=ours.status == "feasible" and _passes(ours) <= 8 and rise <= 0.03,
    )


def _pixels(run: Run) -> Iterator[Line]:
    small, large = (run(partial(pixels, scenes=count)) for count in (_SCENES, 10 * _SCENES))
    return tenfold("A segmenter's head, {:,} labelled pixels of 21 classes, `l2`", "pixels", small, large, "optimal")


ROWS: dict[str, Callable[[Run], Iterator[Line]]] = {"tags": _tags, "edits": _edits, "more-pixels": _pixels}
