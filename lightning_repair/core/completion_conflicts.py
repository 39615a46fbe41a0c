"""Find the completions that no weights can give, before any solving: contradictory targets, and forbidden ones."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..errors import RepairError
from ..language.generation import end_tokens, generate, restrictions
from ..spec.chat import shown
from ..spec.completions import Completions, Tokens
from ..spec.properties import Property
from .job import Job
from .result import Result, Status

_LISTED = 3  # the most conflicting pairs that a message names


@dataclass(frozen=True)
class _TargetToken:
    """One token of one target. `text` is the whole prompt and target, and `name` is what a message calls them."""

    spec_index: int
    step: int
    token: int
    text: str
    name: str


def contradicted(job: Job) -> Result | None:
    """An `INFEASIBLE` result if two targets ask for different texts after the same tokens."""
    for compiled in job.user_properties:
        if compiled.is_generated:
            _check_allowed(job.runners.model, compiled.source, job.deadline.check)
    count = sum(len(compiled.source) for compiled in job.user_properties)
    found = _contradictions([compiled.source for compiled in job.properties], job.names)
    pairs = list({(first.spec_index, second.spec_index): (first, second) for first, second in found}.values())
    if not pairs:
        return None
    listed = "; ".join(f"{first.name} and {second.name}" for first, second in pairs[:_LISTED])
    more = f"; and {len(pairs) - _LISTED} more pairs" * (len(pairs) > _LISTED)
    positions = sorted({(each.spec_index, each.step) for pair in pairs for each in pair if each.spec_index < count})
    culprits = {(second if second.spec_index < count else first).spec_index for first, second in pairs}
    return Result(
        status=Status.INFEASIBLE,
        message=f"No model can continue the same tokens in two ways: {listed}{more}. Remove one of each pair.",
        layer=job.layer.name,
        norm=job.norm.name,
        conflicts=tuple(sorted({index for index, _ in positions})),
        culprits=tuple(sorted(culprits)),
        positions=tuple(positions),
        counts=dict(job.counts),
    )


def _contradictions(
    properties: Sequence[Property], names: Sequence[str]
) -> Iterator[tuple[_TargetToken, _TargetToken]]:
    """The items that have `names` are the user's, and the rest come from `keep=`."""
    asked: dict[Tokens, _TargetToken] = {}
    items = ((spec, index) for spec in properties for index in range(len(spec)))
    for number, (spec, index) in enumerate(items):
        if not isinstance(spec, Completions):
            continue
        target, who = (
            spec.target_tokens[index],
            f"input {names[number]}" if number < len(names) else "the kept completion",
        )
        name = f"{who} ({shown(spec.prompts[index])!r} -> {spec.targets[index]!r})"
        for prompt in spec.versions(index):
            text = spec.decode(prompt + target)
            for step, token in enumerate(target):
                own = _TargetToken(number, step, token, text, name)
                other = asked.setdefault(prompt + target[:step], own)
                if other.token != token and not (text.startswith(other.text) or other.text.startswith(text)):
                    yield other, own
                    break


def _check_allowed(model: nn.Module, spec: Completions, check_deadline: Callable[[], None]) -> None:
    """Refuse a target that the model's generation config rules out."""
    ends, settings = end_tokens(model), restrictions(model)
    for index, target in enumerate(spec.target_tokens):
        name = f"Target {index}, {spec.targets[index]!r},"
        if set(ends) & set(target[:-1]):
            raise RepairError(f"{name} goes on after a token at which generate stops. End it there.")
        for prompt in spec.versions(index) if settings else ():
            check_deadline()
            forcing = [_forcing(prompt + target)]
            if generate(model, spec.tokenizer, prompt, len(target), logits_processor=forcing) != target:
                raise RepairError(
                    f"{name} is ruled out by the model's generation_config ({', '.join(settings)}). "
                    "Change that setting, or the target."
                )


def _forcing(tokens: Tokens) -> Callable[[Tensor, Tensor], Tensor]:
    """A logits processor that makes `generate` follow `tokens`, unless an earlier processor has banned the next one."""

    def force(so_far: Tensor, scores: Tensor) -> Tensor:
        wanted = tokens[so_far.shape[1]]
        return scores.index_fill(1, so_far.new_tensor([wanted]), torch.inf) if scores[0, wanted].isfinite() else scores

    return force
