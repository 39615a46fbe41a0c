"""The Hydra application: compose the config, run the chosen mode, and turn its end into an exit code."""

import gc
import logging
import os
import re
import secrets
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from ..errors import RepairError
from ..files.models.loading import open_models
from ..files.models.model_file import ModelFile
from ..files.opening import summarise
from ..suite.folder import gc_paused
from .arguments import CONFIGS, unknown_setting
from .console import Exit, Stopwatch, fail
from .settings import Settings, check_config, read_settings


def launch(overrides: list[str], output: Path | None) -> int:
    """Run one job or a sweep, and return the largest exit code. `output` is the folder that the user named."""
    codes = [0]
    # A launcher may run a sweep in other processes or on other machines, so each run leaves its code in a file.
    prefix = f".exit-{secrets.token_hex(4)}-"

    @hydra.main(config_path=str(CONFIGS), config_name="config", version_base="1.3")
    def application(config: DictConfig) -> None:
        number = HydraConfig.get().job.num if HydraConfig.get().mode is RunMode.MULTIRUN else None
        with _errors_as_lines(codes), _quietly():  # Hydra would add a line to an error, and stop a sweep
            if number is not None:
                config.output = str(Path(config.output).expanduser() / str(number))
            codes.append(_run(config))
        if number is not None and output is not None and output.is_dir():
            (output / f"{prefix}{number}-{int(codes[-1])}").touch()

    try:
        with _errors_as_lines(codes), _as_a_command(overrides):
            application()
    finally:
        for entry in list(output.glob(f"{prefix}*")) if output is not None and os.path.isdir(output) else ():
            codes.append(int(entry.name.rpartition("-")[2]))
            entry.unlink()
    return int(max(codes))


def _run(config: DictConfig) -> Exit:
    """Each mode imports only what it uses, so that the gate does not wait for Lightning or the solvers."""
    check_config(config)
    if config.mode == "add":
        with _without_garbage_collection():
            from . import add
        return add.run(config)
    if "path" not in config.model:
        with _without_garbage_collection():
            from . import demo
        return demo.run(config)

    stopwatch = Stopwatch()
    with _without_garbage_collection(), stopwatch.stage("reading"):
        from . import gate

        settings = read_settings(config)
        stopwatch.say(settings.model)
        file, *others = open_models([settings.model, *filter(None, [settings.baseline])], settings.model_options)
        if (code := gate.run_without_torch(settings, file)) is not None:
            return code
        from . import flows
    if settings.mode == "layers":
        return flows.list_layers(file)
    with stopwatch.stage("reading"):
        task = _adapter(settings, file, next(iter(others), None), stopwatch)
    return flows.verify(task) if settings.mode == "verify" else flows.repair(task)


def _adapter(settings: Settings, file: ModelFile, baseline: ModelFile | None, stopwatch: Stopwatch) -> Any:
    if file.task == "completions":
        from .tasks.language import LanguageAdapter

        return LanguageAdapter(settings, file, baseline, stopwatch)
    if settings.mode == "verify":
        from .tasks.classifier import ClassifierAdapter

        return ClassifierAdapter(settings, file, baseline, stopwatch)
    from .tasks.classifier_repair import ClassifierRepair
    from .tasks.quantized import QuantizedRepair

    is_int8 = file.repairs_in_runtime(settings.repair.layer)
    if is_int8 and (task := QuantizedRepair(settings, file, baseline, stopwatch)).can_edit:
        return task
    return ClassifierRepair(settings, file, baseline, stopwatch)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector. A third of the time of importing PyTorch goes to collections that free nothing."""
    with gc_paused():
        yield
        gc.freeze()  # Freezing and unfreezing moves every object to the oldest generation, which is seldom scanned.
        gc.unfreeze()


@contextmanager
def _errors_as_lines(codes: list[int]) -> Iterator[None]:
    try:
        yield
    except RepairError as error:
        codes.append(fail(str(error), Exit.BAD_INPUT))
    except (HydraException, OmegaConfBaseException) as error:
        codes.append(fail(_config_problem(error), Exit.BAD_INPUT))
    except OSError as error:
        codes.append(fail(f"{summarise(error)}. Nothing was written.", Exit.ERROR))


@contextmanager
def _as_a_command(arguments: list[str]) -> Iterator[None]:
    """Hand Hydra its arguments, and have it raise its errors."""
    with ExitStack() as undo:
        previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that clean-up runs
        undo.callback(signal.signal, signal.SIGTERM, previous)
        undo.callback(setattr, sys, "argv", sys.argv)
        sys.argv = ["lightning-repair", *arguments]
        if "HYDRA_FULL_ERROR" in os.environ:
            undo.callback(os.environ.update, HYDRA_FULL_ERROR=os.environ["HYDRA_FULL_ERROR"])
        undo.callback(os.environ.pop, "HYDRA_FULL_ERROR", None)
        os.environ["HYDRA_FULL_ERROR"] = "1"
        yield


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the libraries' banners for one run, and let `model.class` name a module in the working directory."""
    with ExitStack() as undo, warnings.catch_warnings():
        undo.callback(setattr, sys, "path", sys.path)
        sys.path = [*sys.path, os.getcwd()]
        undo.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.INFO)
        hydra_log = logging.getLogger("hydra.utils")  # It logs each failed import, which the command reports itself.
        undo.callback(setattr, hydra_log, "disabled", hydra_log.disabled)
        hydra_log.disabled = True
        # The summary repeats what the plugin warns of.
        warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric|lightning_repair\.plugin")
        yield


def _config_problem(error: Exception) -> str:
    if isinstance(error, OverrideParseException):
        return f"The setting '{error.override}' cannot be read. Check its brackets, commas and quotation marks."
    if isinstance(error.__cause__, RepairError):
        return str(error.__cause__)
    if unknown := re.match(r"Could not override '([^']+)'", str(error)):
        return str(unknown_setting(unknown[1]))
    text = re.split(r"\n\s*(?:Config search path|full_key)", str(error))[0]
    return f"{summarise(ValueError(text))}. See --help."
