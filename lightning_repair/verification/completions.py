"""Completions bound to a model: a label for each target token, and then the check that `generate` says them."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import nn

from ..errors import RepairError
from ..language import generation as language
from ..models.runner import Runner
from ..spec.batches import spans, take
from ..spec.completions import Completions, Tokens
from ..spec.grid import Grid
from ..spec.positions import FREE, Positions
from ..spec.validation import check_range, per_input
from .active_set import ActiveSet
from .points import CheckResult
from .polytopes import KeyPoints


def check_fits(model: nn.Module, part: Completions) -> None:
    """Refuse a model that cannot run these completions."""
    language.check_generates(model)
    lengths = [len(p) + len(t) - 1 for p, t in zip(part.prompt_tokens, part.target_tokens, strict=True)]
    if max(lengths) > (limit := language.context_length(model) or max(lengths)):
        raise RepairError(
            f"Prompt {lengths.index(max(lengths))} and its target need {max(lengths)} tokens, but the model takes "
            f"{limit}. Shorten them."
        )


class Decoding:
    """A `ActiveSet` whose positions are the tokens of each target. It runs the prompts in the order of length."""

    def __init__(self, runner: Runner, part: Completions, check_deadline: Callable[[], None]) -> None:
        self._part, self._check_deadline = part, check_deadline
        inputs, labels = part.inputs, part.requirement.labels.reshape(len(part), -1)
        self._order = inputs["attention_mask"].sum(1).argsort(stable=True)
        self._runner = language.NextTokens(runner, inputs, labels.shape[1])
        check_range(labels[labels >= 0], runner.output_shape[-1])
        margin = per_input(part.requirement.margin, len(part), "margins")
        self.constraints = Positions(margin, labels.clamp(min=FREE)[..., None], Grid(self._runner.output_shape, 1))
        last = torch.tensor([[len(prompt) - 1] for prompt in part.prompt_tokens])
        places = last + torch.arange(labels.shape[1]) * (labels >= 0)
        sorted_inputs = take((inputs, places), self._order)
        self._contests = ActiveSet(self._runner, sorted_inputs, self.constraints.take(self._order), check_deadline)

    @property
    def outgrown(self) -> bool:
        return self._contests.outgrown

    def key_points(self, runner: Runner, parameters: tuple[str, ...], *, iterating: bool) -> KeyPoints:
        keys = self._contests.key_points(self._runner.with_model(runner.model), parameters, iterating=iterating)
        return replace(keys, spec_index=self._order[keys.spec_index])

    def check(self, runner: Runner, positions: Positions) -> CheckResult:
        """Judge the scores, in batches. A verdict with nothing broken is given only once `generate` has agreed."""
        found = self._contests.check(self._runner.with_model(runner.model), positions.take(self._order))
        back = self._order.argsort()
        assert found.positions is not None
        check_result = CheckResult(found.violation[back], found.broken[back], positions=found.positions[back])
        return check_result if check_result.broken.any() else self.decoded(runner.model, check_result)

    def decoded(self, model: nn.Module, check_result: CheckResult) -> CheckResult:
        """The verdict, with each completion that it passes broken at the first token where `generate` differs."""
        assert check_result.positions is not None
        failing = check_result.positions.clone()
        for place in (~check_result.broken).nonzero()[:, 0].tolist():
            if (step := self.first_difference(model, place)) is not None:
                failing[place, step] = True
        return replace(check_result, broken=failing.any(1), positions=failing)

    def first_difference(self, model: nn.Module, place: int) -> int | None:
        self._check_deadline()
        target = self._part.target_tokens[place]
        said = language.generate(model, self._part.prompt_tokens[place], len(target))
        return next((step for step in range(len(target)) if said[step : step + 1] != target[step : step + 1]), None)


def own_completions(
    runner: Runner,
    like: Completions,
    prompts: list[Tokens],
    counts: list[int],
    margin: float,
    check_deadline: Callable[[], None],
) -> Completions:
    """What the model now says after each prompt. A token keeps the margin if it has that much, else only its lead."""
    targets, limit = [], language.context_length(runner.model)
    for prompt, count in zip(prompts, counts, strict=True):
        check_deadline()
        targets.append(language.generate(runner.model, prompt, min(count, limit + 1 - len(prompt)) if limit else count))
    inputs = like.with_tokens(prompts, targets, 0.0).inputs
    steps = torch.arange(max(map(len, targets))).minimum(torch.tensor([[len(target) - 1] for target in targets]))
    batch = (inputs, torch.tensor([[len(prompt) - 1] for prompt in prompts]) + steps)
    scorer, leads = language.NextTokens(runner, inputs, steps.shape[1]), []
    for span in spans(len(prompts), scorer.chunk):
        check_deadline()
        best = scorer.both(take(batch, span))[0].unflatten(1, scorer.output_shape).topk(2).values.cpu().double()
        leads.append(best[..., 0] - best[..., 1] >= margin)
    return like.with_tokens(prompts, targets, (torch.cat(leads).double() * margin).squeeze(1))
