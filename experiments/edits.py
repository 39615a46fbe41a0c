"""Knowledge editing on CounterFact: the task, its metrics, and the baseline that fine-tunes one layer."""

import copy
import random
import time
from collections.abc import Sequence
from functools import partial
from itertools import count, cycle, islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import lightning_repair as lr
from experiments.data import text
from experiments.methods import Outcome
from experiments.tasks import Task
from lightning_repair.language.perplexity import perplexity
from lightning_repair.spec.completions import Tokens, padded

_TUNING_FRACTION = 0.1  # the last records, which chose the settings and are in no reported metric
_BATCH = 25


def counterfact(
    *,
    model: Any,
    size: int,
    margin: float,
    tuning: bool,
    prefixes: int,
    reference_tokens: int,
    look_alikes: int,
    measured_tokens: int,
) -> Task:
    """The first `size` edits, or with `tuning` the first of the tuning records.

    The reference is running text and `look_alikes`, which are the edits' prompts about other subjects. Paraphrases and
    neighbouring facts are only measured.
    """
    records, tokenizer = text.edits(), text.tokenizer_of(model)
    reported = len(records) - round(len(records) * _TUNING_FRACTION)
    edits = records[reported * tuning :][:size]
    if len(edits) < size:
        raise lr.RepairError(f"There are {len(edits)} such edits, not {size}. Use a smaller size.")
    prompts, targets = [edit.prompt for edit in edits], [f" {edit.target_new}" for edit in edits]
    spec = lr.Completions(prompts, targets, tokenizer, margin=margin, chat=False, prefixes=prefixes)
    names = random.Random(0).sample(known := text.names(), len(known))
    pairs = islice(zip(cycle(edits), cycle(names)), look_alikes)
    reference: Any = [
        {"input_ids": text.running_text(tokenizer, "reference", reference_tokens)},
        *(edit.prompt.replace(edit.subject, name) for edit, name in pairs),
    ]
    rows = text.running_text(tokenizer, "tuning" if tuning else "test", measured_tokens)
    measure = partial(_measure, tokenizer, edits, edits if tuning else edits[:reported], rows)
    return Task(model=model, spec=spec, reference=reference, drawdown_set=None, measure=measure)


def unchanged(task: Task) -> Outcome:
    return Outcome(status="", message="The model as it is.", model=task.model, metrics={})


def fine_tune_layer(task: Task, *, layer: str, learning_rate: float, time_limit: float | None, seed: int) -> Outcome:
    """Adam on one layer, until every token of every target has the logit margin throughout an epoch."""
    started, generator = time.monotonic(), torch.Generator().manual_seed(seed)
    model = copy.deepcopy(task.model).requires_grad_(False)
    optimizer = torch.optim.Adam(model.get_submodule(layer).requires_grad_().parameters(), learning_rate)
    steps = [step for index in range(len(task.spec)) for step in task.spec.steps(index)]
    contexts, labels = [context for context, _ in steps], torch.tensor([token for _, token in steps])

    def outcome(status: str, epochs: int) -> Outcome:
        metrics = {"time/total": time.monotonic() - started, "count/epochs": epochs}
        return Outcome(status=status, message=f"Training ended in epoch {epochs}.", model=model, metrics=metrics)

    for epoch in count(1):
        converged = True
        for batch in _batches(contexts, generator):
            if time_limit is not None and time.monotonic() - started > time_limit:
                return outcome("timed out", epoch)
            scores, wanted = _next_scores(model, [contexts[i] for i in batch]), labels[batch]
            competitors = scores.scatter(1, wanted[:, None], -torch.inf).amax(1)
            if (behind := scores.gather(1, wanted[:, None])[:, 0] - competitors <= task.spec.requirement.margin).any():
                converged = False
                optimizer.zero_grad()
                (functional.cross_entropy(scores[behind], wanted[behind], reduction="sum") / len(batch)).backward()
                optimizer.step()
        if converged:
            break
    return outcome("stopped", epoch)


@torch.no_grad()
def _measure(
    tokenizer: Any, edits: Sequence[text.Edit], measured: Sequence[text.Edit], rows: Tensor, model: nn.Module
) -> dict[str, float]:
    """An answer is `preferred` when it is likelier than the other, as CounterFact counts, and `decoded` when greedy."""

    def answers(prompts: list[str], *choices: list[str]) -> list[tuple[Tensor, Tensor]]:
        return _answers(model, [lr.Completions(prompts, [f" {a}" for a in each], tokenizer) for each in choices])

    new = [edit.target_new for edit in measured]
    ((_, edited),) = answers([edit.prompt for edit in edits], [edit.target_new for edit in edits])
    (para_new, decoded), (para_old, _) = answers(
        [edit.rephrase_prompt for edit in measured], new, [edit.ground_truth for edit in measured]
    )
    (near_new, _), (near_old, _) = answers(
        [edit.locality_prompt for edit in measured], new, [edit.locality_ground_truth for edit in measured]
    )
    outcomes = {
        "repair/efficacy": edited,
        "paraphrases/preferred": para_new > para_old,
        "paraphrases/decoded": decoded,
        "neighbours/preferred": near_old > near_new,
    }
    return {name: float(flags.double().mean()) for name, flags in outcomes.items()} | {
        "count/measured": len(measured),
        "text/perplexity": perplexity(model, map(tuple, rows.tolist())) or float("nan"),
    }


def _answers(model: nn.Module, choices: Sequence[lr.Completions]) -> list[tuple[Tensor, Tensor]]:
    """For each choice, its targets' mean log-likelihoods, and whether their every token has the highest score."""
    asked: dict[Tokens, set[int]] = {}
    steps = [[list(choice.steps(index)) for index in range(len(choice))] for choice in choices]
    for context, token in (step for choice in steps for target in choice for step in target):
        asked.setdefault(context, set()).add(token)
    contexts, likelihood, best = list(asked), dict[tuple[Tokens, int], float](), {}
    for batch in _batches(contexts, torch.Generator()):
        some = [contexts[i] for i in batch]
        for context, scores in zip(some, _next_scores(model, some).log_softmax(1), strict=True):
            best[context] = int(scores.argmax())
            likelihood |= {(context, token): float(scores[token]) for token in asked[context]}
    return [
        (
            torch.tensor([sum(likelihood[step] for step in target) / len(target) for target in choice]),
            torch.tensor([all(best[context] == token for context, token in target) for target in choice]),
        )
        for choice in steps
    ]


def _batches(contexts: Sequence[Tokens], generator: torch.Generator) -> list[list[int]]:
    """Batches of indices in random order. The contexts of one batch are of about the same length."""
    order = sorted(torch.randperm(len(contexts), generator=generator).tolist(), key=lambda i: len(contexts[i]))
    batches = [order[start : start + _BATCH] for start in range(0, len(order), _BATCH)]
    return [batches[i] for i in torch.randperm(len(batches), generator=generator)]


def _next_scores(model: Any, contexts: Sequence[Tokens]) -> Tensor:
    hidden = model.base_model(**padded(contexts), use_cache=False).last_hidden_state
    return model.get_output_embeddings()(hidden[range(len(contexts)), [len(context) - 1 for context in contexts]])
