"""The sentences that say what a run proved, and no more."""

from collections import Counter
from collections.abc import Sequence
from decimal import ROUND_FLOOR, Context

from ...core.result import Result, Status
from ...errors import NOT_A_PROOF
from ...files.data.examples import Examples


def extent(parts: Sequence[Examples]) -> str:
    """Such as "12 inputs and every point of 3 segments"."""
    counts: Counter[str] = Counter()
    for part in parts:
        counts["inputs" if part.kind == "points" else part.kind] += len(part)
    phrases = {kind: f"{count:,} {kind if count > 1 else kind[:-1]}" for kind, count in counts.items()}
    return " and ".join(text if kind == "inputs" else f"every point of {text}" for kind, text in phrases.items())


def requirement_text(parts: Sequence[Examples]) -> str:
    """What being right means for these examples."""
    if any(part.meaning == "regression" for part in parts):
        return "The outputs are within the tolerance"
    return "Every label is right" if any(part.meaning == "multilabel" for part in parts) else "The label wins"


def proved_by(result: Result, parts: Sequence[Examples], margin: float) -> list[str]:
    """The claims of a repair: that the cases pass and, if it is optimal, that no smaller change would do."""
    if result.status is Status.INFEASIBLE:
        return [result.message]
    if result.patch is None or not parts:
        return []
    is_regression = any(part.meaning == "regression" for part in parts)
    slack = f"with {100 * margin:g}% of it to spare" if is_regression else f"by a logit margin of {margin:.3g}"
    claims = [
        f"{requirement_text(parts)} on the whole repair set, {extent(parts)}, {slack}. "
        f"The repaired model was run in {result.precision} to check it."
    ]
    if result.status is Status.OPTIMAL and result.objective:
        norm = f"{'weighted ' * bool(result.patch.proof.get('weighted'))}{result.norm}"
        kind = "change" if result.patch.is_plain else "decoupled change"
        has_choice = any(p.meaning == "classes" and p.labels is not None and p.labels.ndim == 2 for p in parts)
        does = "makes the same allowed classes win" if has_choice else "does this"
        bound = Context(prec=4, rounding=ROUND_FLOOR).create_decimal(result.lower_bound or 0)
        claims.append(f"Every {kind} to '{result.layer}' that {does} has {norm} norm at least {bound:g}.")
    return claims


def qualified(claim: str, notes: Sequence[str]) -> str:
    """The claim, limited to the batches that were run if the `notes` say that outputs depend on the batch."""
    return f"{claim[:-1]}, alone and in the batches that were tested." if NOT_A_PROOF in notes else claim
