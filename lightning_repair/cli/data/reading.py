"""A run's data, checked against its model."""

from ...core.patch import Patch
from ...errors import RepairError
from ...files.models.model_file import ModelFile
from ..output.progress import Stopwatch
from ..settings import Settings
from ..tasks.evaluator import FileEvaluator
from ..tasks.properties import Properties
from .splits import Sets, read_sets


def read_data(
    settings: Settings, file: ModelFile, deadline: Stopwatch, patch: Patch | None = None
) -> tuple[Sets, Properties, FileEvaluator]:
    """The sets, the properties, and a judge of the model with `patch` applied."""
    sets, properties = read_sets(settings, file, deadline.say), Properties.read(settings, file)
    example = sets.repair[0].head(2) if sets.repair else properties.parts[0].corners[:2].to(file.dtype)
    judge = FileEvaluator(file, settings, example, patch, sets.classes, deadline.say, keeps_relu=bool(properties))
    return fitted_to(judge, sets), properties, judge


def fitted_to(judge: FileEvaluator, sets: Sets) -> Sets:
    settings = judge.settings
    sets = sets.fitted(judge.output_count, task=settings.data.task, ends_in_sigmoid=judge.ends_in_sigmoid)
    if settings.smallest_wins and sets.meaning != "classes":
        raise RepairError(f"model.winner has no effect on {sets.meaning} targets. Leave it out.")
    if sets.meaning == "regression" and settings.repair.margin >= 1:
        raise RepairError(
            f"repair.margin is {settings.repair.margin:g}. In regression it is the share of data.tolerance that is "
            "left unused, so give a number below 1."
        )
    if sets.meaning == "multilabel" and judge.sums_to_one:
        raise RepairError(
            f"{judge.file.name} ends in a softmax, which names one class, and '{sets.scored[0][1].source}' has "
            "several labels for an input. Give one class, or in an .npz file a mask of the classes that may win."
        )
    return sets
