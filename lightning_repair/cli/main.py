"""The entry point. It answers `--help` and a mistyped setting before Hydra or PyTorch is imported."""

import gc
import signal
import sys
from collections.abc import Sequence

from ..errors import RepairError
from .arguments import given_output, help_text, overrides
from .console import Exit, fail, show


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code; for a sweep, the largest of its runs'.

    With no `arguments` the process is taken to be the command's own, and they are read from `sys.argv`.
    """
    owns_process = arguments is None
    arguments = sys.argv[1:] if arguments is None else arguments
    if {"-h", "--help"} & set(arguments):
        show(help_text())
        raise SystemExit(0)
    try:
        for_hydra = overrides(arguments)
        from .application import launch

        return launch(for_hydra, given_output(arguments))
    except RepairError as error:
        return fail(str(error), Exit.BAD_INPUT)
    except KeyboardInterrupt:
        return fail("Interrupted. Nothing was written.", 128 + signal.SIGINT)
    finally:
        if owns_process:
            gc.freeze()  # so that Python does not scan every object once more as it exits
