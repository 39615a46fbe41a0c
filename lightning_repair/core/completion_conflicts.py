"""Completions that no weights can meet, found before any solving."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..errors import RepairError
from ..language import generation as language
from ..spec.completions import Completions, Tokens
from ..verification.properties import Property
from .job import Job
from .result import Result, Status

_LISTED = 3


@dataclass(frozen=True)
class _TargetToken:
    """One token of one target. `text` is the whole prompt and target."""

    input: int
    step: int
    token: int
    text: str
    name: str


def contradicted(job: Job) -> Result | None:
    """`INFEASIBLE` if two targets ask for different texts after the same tokens."""
    for part in job.user_properties:
        if isinstance(part.part, Completions):
            _check_allowed(job.runners.model, part.part, job.deadline.check)
    user_properties = sum(len(part.part) for part in job.user_properties)
    pairs = list(_contradictions([part.part for part in job.parts], user_properties))
    if not pairs:
        return None
    listed = "; ".join(f"{first.name} and {second.name}" for first, second in pairs[:_LISTED])
    more = f"; and {len(pairs) - _LISTED} more pairs" * (len(pairs) > _LISTED)
    places = sorted(
        {(demand.input, demand.step) for pair in pairs for demand in pair if demand.input < user_properties}
    )
    return Result(
        status=Status.INFEASIBLE,
        message=f"No model can continue the same tokens in two ways: {listed}{more}. Remove one of each pair.",
        layer=job.layer.name,
        norm=job.norm.name,
        conflicts=tuple(sorted({place for place, _ in places})),
        culprits=tuple(
            sorted({(second if second.input < user_properties else first).input for first, second in pairs})
        ),
        positions=tuple(places),
        counts=dict(job.counts),
    )


def _contradictions(parts: Sequence[Property], user_properties: int) -> Iterator[tuple[_TargetToken, _TargetToken]]:
    asked: dict[Tokens, _TargetToken] = {}
    inputs = ((part, place) for part in parts for place in range(len(part)))
    for number, (part, place) in enumerate(inputs):
        if not isinstance(part, Completions):
            continue
        text = part.decode(part.prompt_tokens[place] + part.target_tokens[place])
        who = f"input {number}" if number < user_properties else "the kept completion"
        name = f"{who} ({part.prompts[place]!r} -> {part.targets[place]!r})"
        for step, (context, token) in enumerate(part.steps(place)):
            own = _TargetToken(number, step, token, text, name)
            other = asked.setdefault(context, own)
            if other.token != token and not (text.startswith(other.text) or other.text.startswith(text)):
                yield other, own
                break


def _check_allowed(model: nn.Module, part: Completions, check_deadline: Callable[[], None]) -> None:
    """Refuse a target that the model's generation config rules out."""
    ends, settings = language.end_tokens(model), language.steering(model)
    for place, (prompt, target) in enumerate(zip(part.prompt_tokens, part.target_tokens, strict=True)):
        said = f"Target {place}, {part.targets[place]!r},"
        if set(ends) & set(target[:-1]):
            raise RepairError(f"{said} goes on after a token at which generate stops. End it there.")
        if settings:
            check_deadline()
            if language.generate(model, prompt, len(target), logits_processor=[_favouring(prompt + target)]) != target:
                raise RepairError(
                    f"{said} is ruled out by the model's generation_config ({', '.join(settings)}). "
                    "Change that setting, or the target."
                )


def _favouring(tokens: Tokens) -> Callable[[Tensor, Tensor], Tensor]:
    """A step for `generate` that makes it follow `tokens`, unless the steps before it have banned the next one."""

    def favour(so_far: Tensor, scores: Tensor) -> Tensor:
        wanted = tokens[so_far.shape[1]]
        return scores.index_fill(1, so_far.new_tensor([wanted]), torch.inf) if scores[0, wanted].isfinite() else scores

    return favour
