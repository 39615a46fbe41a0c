"""The entry point: compose the config, run the chosen use, and turn its end into an exit code."""

import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from ..errors import RepairError
from ..files.opening import summarise
from .arguments import CONFIGS, check_known, overrides, unknown_setting
from .exits import Exit


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code; for a sweep, the largest of its runs'."""
    codes = [0]

    @hydra.main(config_path=str(CONFIGS), config_name="config", version_base="1.3")
    def application(config: DictConfig) -> None:
        with _errors_as_lines(codes):  # here as well, or Hydra would add a line and stop a sweep
            if HydraConfig.get().mode is RunMode.MULTIRUN:
                config.output = str(Path(config.output).expanduser() / str(HydraConfig.get().job.num))
            codes.append(_run(config))

    try:
        with _errors_as_lines(codes), _as_a_command(overrides(sys.argv[1:] if arguments is None else arguments)):
            application()
    except KeyboardInterrupt:
        return _fail("Interrupted. Nothing was written.", 128 + signal.SIGINT)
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
    from . import demo, repairing, verifying
    from .settings import read_settings

    if "path" not in config.model:
        return demo.run(config)
    settings = read_settings(config)
    uses = {"repair": repairing.run, "verify": verifying.run, "layers": verifying.list_layers}
    return uses[settings.mode](settings)


@contextmanager
def _as_a_command(arguments: list[str]) -> Iterator[None]:
    """Hand Hydra its arguments and have it raise its errors; let `model.class` name a module in this folder."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that clean-up runs
    logging.disable(logging.INFO)  # Lightning's banners
    try:
        with (
            mock.patch.multiple(sys, argv=["lightning-repair", *arguments], path=[*sys.path, os.getcwd()]),
            mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
            warnings.catch_warnings(),
        ):
            # The summary repeats what the plugin warns of.
            warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric|lightning_repair\.plugin")
            warnings.filterwarnings("ignore", module="onnx2torch")
            yield
    finally:
        logging.disable(logging.NOTSET)
        signal.signal(signal.SIGTERM, previous)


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
