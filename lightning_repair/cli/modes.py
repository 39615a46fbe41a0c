"""Open the model, and choose what to do with it."""

from ..files.models.loading import open_models
from . import repair as repairing
from . import verify as verifying
from .exit_codes import Exit
from .output.progress import Stopwatch
from .settings import Settings


def run(settings: Settings) -> Exit:
    deadline = Stopwatch()
    with deadline.stage("reading"):
        deadline.say(settings.model)
        file, *others = open_models([settings.model, *filter(None, [settings.baseline])], settings.model_options)
    if settings.mode == "layers":
        return verifying.list_layers(file)
    if file.task == "completions":
        from .tasks import language as completions

        return completions.run(settings, file, next(iter(others), None), deadline)
    if settings.mode == "verify":
        return verifying.run(settings, file, next(iter(others), None), deadline)
    return repairing.run(settings, file, deadline)
