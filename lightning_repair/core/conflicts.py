"""Find what no weights can give, without solving: two answers for one input, or a completion that is forbidden."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..errors import RepairError, listed
from ..language.generation import end_tokens, generate, restrictions
from ..spec.batches import Batch, batch_size, map_tensors, spans, take, tensors
from ..spec.chat import shown
from ..spec.completions import Completions, Tokens
from ..spec.constraints import Constraints, Intervals, Ranking
from ..verification.properties import CompiledProperty
from .job import Job
from .result import Result, Status

_VALUES_AT_ONCE = 1 << 22  # How many input values are hashed together.
_COMPARED = 8  # An input is compared with at most this many earlier ones that have its hash.
_LISTED = 3  # The most conflicting pairs of completions that a message names.


def row_hashes(batch: Batch) -> Tensor:
    """One integer for each input, the same for equal inputs. Trailing zeros, as in padded tokens, do not count."""
    hashes = torch.zeros(batch_size(batch), dtype=torch.long)
    for seed, values in enumerate(tensors(batch)):
        rows = values.reshape(len(values), -1)
        factors = torch.randint(1 << 62, rows.shape[1:], generator=torch.Generator().manual_seed(seed))
        for span in spans(len(rows), max(1, _VALUES_AT_ONCE // max(1, rows.shape[1]))):
            hashes[span] += ((rows[span].cpu().float() + 0.0).view(torch.int32) * factors).sum(1)
    return hashes


def contradicting_points(job: Job) -> Result | None:
    """`INFEASIBLE` if the specification asks for two things at one input that exclude each other."""
    seen: dict[int, list[tuple[int, CompiledProperty, int]]] = {}
    pairs, first = [], 0
    for prop in job.user_properties:
        if prop.is_finite and isinstance(prop.constraints, Ranking | Intervals):
            for row, key in enumerate(row_hashes(prop.inputs).tolist()):
                for number, other, other_row in (earlier := seen.setdefault(key, []))[:_COMPARED]:
                    is_exclusive = _exclusive(other.constraints.take([other_row]), prop.constraints.take([row]))
                    if is_exclusive and _equal(take(other.inputs, other_row), take(prop.inputs, row)):
                        pairs.append((number, first + row))
                earlier.append((first + row, prop, row))
        first += len(prop.source)
    if not pairs:
        return None
    named = listed([f"{job.names[one]} and {job.names[other]}" for one, other in pairs])
    return job.result(
        Status.INFEASIBLE,
        f"No model can give two answers for the same input, as these ask: {named}. Remove one of each pair.",
        conflicts=tuple(sorted({number for pair in pairs for number in pair})),
        culprits=tuple(sorted({other for _, other in pairs})),
    )


def _equal(one: Batch, other: Batch) -> bool:
    layouts = {repr(map_tensors(lambda values: (values.shape, values.dtype), each)) for each in (one, other)}
    return len(layouts) == 1 and all(a.cpu().equal(b.cpu()) for a, b in zip(tensors(one), tensors(other), strict=True))


def _exclusive(one: Constraints, other: Constraints) -> bool:
    if isinstance(one, Ranking) and isinstance(other, Ranking):
        return one.winners.shape == other.winners.shape and not (one.winners & other.winners).any()
    if not (isinstance(one, Intervals) and isinstance(other, Intervals)) or one.lower.shape != other.lower.shape:
        return False
    lower, upper = one.lower.maximum(other.lower), one.upper.minimum(other.upper)
    if one.margin is None and other.margin is None:  # Bounds that are apart by a rounding error may both pass.
        return bool((lower - upper > 1e-3 * lower.abs().maximum(upper.abs())).any())
    return one.margin is not None and other.margin is not None and bool((lower >= upper).any())


@dataclass(frozen=True)
class _TargetToken:
    """One token of one target. `text` is the whole prompt and target, and `name` is what a message calls them."""

    spec_index: int
    step: int
    token: int
    text: str
    name: str


def contradicting_completions(job: Job) -> Result | None:
    """An `INFEASIBLE` result if two targets ask for different texts after the same tokens."""
    for compiled in job.user_properties:
        if compiled.is_generated:
            _check_allowed(job.runners.model, compiled.source, job.deadline.check)
    count = len(job.names)
    pairs = list({(one.spec_index, other.spec_index): (one, other) for one, other in _contradictions(job)}.values())
    if not pairs:
        return None
    named = "; ".join(f"{first.name} and {second.name}" for first, second in pairs[:_LISTED])
    more = f"; and {len(pairs) - _LISTED} more pairs" * (len(pairs) > _LISTED)
    positions = sorted({(each.spec_index, each.step) for pair in pairs for each in pair if each.spec_index < count})
    culprits = {(second if second.spec_index < count else first).spec_index for first, second in pairs}
    return job.result(
        Status.INFEASIBLE,
        f"No model can continue the same tokens in two ways: {named}{more}. Remove one of each pair.",
        conflicts=tuple(sorted({index for index, _ in positions})),
        culprits=tuple(sorted(culprits)),
        positions=tuple(positions),
    )


def _contradictions(job: Job) -> Iterator[tuple[_TargetToken, _TargetToken]]:
    """Pairs of different tokens that are asked for after the same tokens, by the user or by `keep=`."""
    asked: dict[Tokens, _TargetToken] = {}
    items = ((prop, index) for prop in job.properties for index in range(len(prop.source)))
    for number, (prop, index) in enumerate(items):
        if not prop.is_generated:
            continue
        spec, target = prop.source, prop.source.target_tokens[index]
        who = f"input {job.names[number]}" if number < len(job.names) else "the kept completion"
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
