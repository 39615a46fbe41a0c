"""How the files were read, in words that the user can check."""

from ...files.tables.columns import shortlist
from ..data.splits import Sets
from ..tasks.evaluator import FileEvaluator


def understood(judge: FileEvaluator, sets: Sets) -> dict[str, str]:
    """By subject: the model, its output and classes, and each file of data."""
    outputs, facts = judge.output_count, {"Model": judge.file.name, **judge.file.understood()}
    if sets.scored:
        facts["Output"] = ": ".join(filter(None, [facts.get("Output"), _decision(judge, sets, outputs)]))
    if sets.scored and sets.meaning != "regression":
        count = outputs if sets.meaning == "multilabel" else max(2, outputs)
        named = shortlist([f"{index} = {sets.classes.name(index)}" for index in range(count)])
        facts["Classes"] = named if sets.classes.indices else f"the numbers 0 to {count - 1}"
    return facts | dict(sets.files)


def _decision(judge: FileEvaluator, sets: Sets, outputs: int) -> str:
    threshold = 0.5 if judge.ends_in_sigmoid else 0
    if sets.meaning == "regression":
        tolerance = sets.scored[0][1].tolerance
        within = ", ".join(f"{each:g}" for each in tolerance)
        return f"{outputs:,} value{'s' * (outputs > 1)}, right within {within} of the target"
    if sets.meaning == "multilabel":
        return f"{outputs:,} scores, each a yes above {threshold:g}"
    if outputs == 1:
        return f"one score, which means class 1 {'below' if judge.settings.smallest_wins else 'above'} {threshold:g}"
    return f"{outputs:,} scores, of which the {'smallest' if judge.settings.smallest_wins else 'largest'} wins"
