"""Check `Completions` on a model: first the logit margin of each target token, and then what `generate` gives."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import nn

from ..errors import RepairError
from ..language import generation
from ..language.generation import NextTokenRunner
from ..models.runner import Runner
from ..spec.batches import spans, take
from ..spec.completions import Completions, Tokens
from ..spec.grid import Grid
from ..spec.positions import FREE, Positions
from ..spec.validation import check_range, per_input
from .active_set import ActiveSet
from .points import CheckResult
from .polytopes import KeyPoints


def check_fits(model: nn.Module, spec: Completions) -> None:
    """Refuse a model that cannot run these completions, and warn of one that is not set to decode greedily."""
    generation.check_generates(model)
    lengths = [max(map(len, spec.versions(i))) + len(target) - 1 for i, target in enumerate(spec.target_tokens)]
    if max(lengths) > (limit := generation.context_length(model) or max(lengths)):
        raise RepairError(
            f"Prompt {lengths.index(max(lengths))} and its target need {max(lengths)} tokens"
            f"{' after a prefix' * bool(spec.prefixes)}, but the model takes {limit}. Shorten them."
        )
    if caveat := generation.search_caveat(model):
        warnings.warn(caveat, stacklevel=2)


class Decoding:
    """An `ActiveSet` whose positions are the tokens of each target.

    It has a row for each version of each prompt, in the order of length so that batches have little padding.
    """

    def __init__(self, runner: Runner, spec: Completions, check_deadline: Callable[[], None]) -> None:
        self._spec, self._check_deadline = spec, check_deadline
        labels = spec.requirement.labels.reshape(len(spec), -1)
        check_range(labels[labels >= 0], runner.output_shape[-1])
        rows = [(prompt, index) for index in range(len(spec)) for prompt in spec.versions(index)]
        rows.sort(key=lambda row: len(row[0]) + len(spec.target_tokens[row[1]]))
        self._spec_index = torch.tensor([index for _, index in rows])
        batch = generation.teacher_forced([(prompt, spec.target_tokens[index]) for prompt, index in rows])
        self._runner = NextTokenRunner(runner, batch)
        margin = per_input(spec.requirement.margin, len(spec), "margins")
        self.constraints = Positions(margin, labels.clamp(min=FREE)[..., None], Grid(self._runner.output_shape, 1))
        self._active_set = ActiveSet(self._runner, batch, self.constraints.take(self._spec_index), check_deadline)

    @property
    def needs_more_constraints(self) -> bool:
        return self._active_set.needs_more_constraints

    def key_points(self, runner: Runner, parameters: tuple[str, ...], *, iterating: bool) -> KeyPoints:
        keys = self._active_set.key_points(self._runner.with_model(runner.model), parameters, iterating=iterating)
        return replace(keys, spec_index=self._spec_index[keys.spec_index])

    def check(self, runner: Runner, positions: Positions) -> CheckResult:
        """Check the logits, in batches. A result with nothing broken is given only once `generate` has agreed."""
        found = self._active_set.check(self._runner.with_model(runner.model), positions.take(self._spec_index))
        assert found.positions is not None
        rows = self._spec_index.argsort(stable=True).view(len(self._spec), -1)
        failing = found.positions[rows].any(1)
        result = CheckResult(found.violation[rows].amax(1), failing.any(1), positions=failing)
        return result if result.broken.any() else self.decoded(runner.model, result)

    def decoded(self, model: nn.Module, result: CheckResult) -> CheckResult:
        """The result, in which a completion that passed is broken at the first token where `generate` differs."""
        assert result.positions is not None
        failing = result.positions.clone()
        for index in (~result.broken).nonzero()[:, 0].tolist():
            if (step := self.first_difference(model, index)) is not None:
                failing[index, step] = True
        return replace(result, broken=failing.any(1), positions=failing)

    def first_difference(self, model: nn.Module, index: int) -> int | None:
        """The first token of one target that `generate` does not give, after any version of the prompt."""
        target = self._spec.target_tokens[index]
        for prompt in self._spec.versions(index):
            self._check_deadline()
            if (found := generation.generate(model, self._spec.tokenizer, prompt, len(target))) != target:
                return next(step for step in range(len(target)) if found[step : step + 1] != target[step : step + 1])
        return None


def own_completions(
    runner: Runner,
    like: Completions,
    prompts: list[Tokens],
    counts: list[int],
    margin: float,
    check_deadline: Callable[[], None],
) -> Completions:
    """What the model now generates after each prompt. A token that has less than the margin now need only win."""
    targets, limit = [], generation.context_length(runner.model)
    for prompt, count in zip(prompts, counts, strict=True):
        check_deadline()
        count = min(count, limit + 1 - len(prompt)) if limit else count
        targets.append(generation.generate(runner.model, like.tokenizer, prompt, count))
    batch = generation.teacher_forced(list(zip(prompts, targets, strict=True)))
    scorer, has_margin = NextTokenRunner(runner, batch), []
    for span in spans(len(prompts), scorer.chunk):
        check_deadline()
        best = scorer.both(take(batch, span))[0].unflatten(1, scorer.output_shape).topk(2).values.cpu().double()
        has_margin.append(best[..., 0] - best[..., 1] >= margin)
    return like.with_tokens(prompts, targets, (torch.cat(has_margin).double() * margin).squeeze(1))
