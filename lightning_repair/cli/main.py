"""The entry point: compose the config, run the chosen use, and turn its end into an exit code."""

import logging
import os
import re
import secrets
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from ..errors import RepairError
from ..files.opening import summarise
from .arguments import CONFIGS, check_known, given_output, overrides, unknown_setting
from .exit_codes import Exit


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code; for a sweep, the largest of its runs'."""
    arguments = sys.argv[1:] if arguments is None else arguments
    codes = [0]
    # A launcher may run a sweep in other processes or on other machines, so each run leaves its code in a file.
    ledger, mark = given_output(arguments), f".exit-{secrets.token_hex(4)}-"

    @hydra.main(config_path=str(CONFIGS), config_name="config", version_base="1.3")
    def application(config: DictConfig) -> None:
        number = HydraConfig.get().job.num if HydraConfig.get().mode is RunMode.MULTIRUN else None
        with _errors_as_lines(codes), _quietly():  # here as well, or Hydra would add a line and stop a sweep
            if number is not None:
                config.output = str(Path(config.output).expanduser() / str(number))
            codes.append(_run(config))
        if number is not None and ledger is not None and ledger.is_dir():
            (ledger / f"{mark}{number}-{int(codes[-1])}").touch()

    try:
        with _errors_as_lines(codes), _as_a_command(overrides(arguments)):
            application()
    except KeyboardInterrupt:
        return _fail("Interrupted. Nothing was written.", 128 + signal.SIGINT)
    finally:
        for entry in list(ledger.glob(f"{mark}*")) if ledger is not None and os.path.isdir(ledger) else ():
            codes.append(int(entry.name.rpartition("-")[2]))
            entry.unlink()
    return int(max(codes))


@contextmanager
def _errors_as_lines(codes: list[int]) -> Iterator[None]:
    try:
        yield
    except RepairError as error:
        codes.append(_fail(str(error), Exit.BAD_INPUT))
    except (HydraException, OmegaConfBaseException) as error:
        codes.append(_fail(_config_problem(error), Exit.BAD_INPUT))
    except OSError as error:
        codes.append(_fail(f"{summarise(error)}. Nothing was written.", Exit.ERROR))


def _run(config: DictConfig) -> Exit:
    check_known(map(str, config))
    # Imported here so that --help and a mistyped setting do not wait for Lightning.
    if "path" not in config.model:
        from . import demo

        return demo.run(config)
    from .modes import run
    from .settings import read_settings

    return run(read_settings(config))


@contextmanager
def _as_a_command(arguments: list[str]) -> Iterator[None]:
    """Hand Hydra its arguments, and have it raise its errors."""
    with ExitStack() as undo:
        previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that clean-up runs
        undo.callback(signal.signal, signal.SIGTERM, previous)
        undo.callback(setattr, sys, "argv", sys.argv)
        sys.argv = ["lightning-repair", *arguments]
        if (before := os.environ.get("HYDRA_FULL_ERROR")) is None:
            undo.callback(os.environ.pop, "HYDRA_FULL_ERROR", None)
        else:
            undo.callback(os.environ.update, HYDRA_FULL_ERROR=before)
        os.environ["HYDRA_FULL_ERROR"] = "1"
        yield


@contextmanager
def _quietly() -> Iterator[None]:
    """For one run, in whichever process: no banners from libraries, and `model.class` may be in this folder."""
    with ExitStack() as undo, warnings.catch_warnings():
        undo.callback(setattr, sys, "path", sys.path)
        sys.path = [*sys.path, os.getcwd()]
        undo.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.INFO)
        # The summary repeats what the plugin warns of.
        warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric|lightning_repair\.plugin")
        warnings.filterwarnings("ignore", module="onnx2torch")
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


def _fail(message: str, code: int) -> int:
    line = "".join(letter if letter.isprintable() else " " for letter in message)
    print(f"error: {line}", file=sys.stderr)
    return int(code)
