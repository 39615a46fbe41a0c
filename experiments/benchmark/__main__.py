"""Print the benchmark as a Markdown table: `python -m experiments.benchmark [ROW ...]`."""

import argparse
import platform
import sys
from collections.abc import Sequence
from functools import cache, partial

import psutil
import torch

from experiments.benchmark.jobs import Options
from experiments.benchmark.lines import Line
from experiments.benchmark.measuring import in_new_process
from experiments.benchmark.rows import ROWS

_COLUMNS = (
    "work", "seconds", "baseline seconds", "result", "target", "met", "peak MiB",
    "regions / Jacobians / solver / other", "working rows",
)  # fmt: skip


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"by default all of: {', '.join(ROWS)}")
    parser.add_argument("--cap", type=float, default=Options.cap, help="seconds before a solve is stopped (600)")
    parser.add_argument("--repeats", type=int, default=Options.repeats, help="runs to take the median of (3)")
    parser.add_argument("--photos", type=int, help="read only this many photos, for a quick trial")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.rows if name not in ROWS]:
        parser.error(f"No row '{unknown[0]}'. Choose from: {', '.join(ROWS)}.")
    if min(given.cap, given.repeats, 1 if given.photos is None else given.photos) <= 0:
        parser.error("--cap, --repeats and --photos must be positive.")
    options = Options(cap=given.cap, repeats=given.repeats, photos=given.photos)
    run = cache(lambda job: in_new_process(partial(job, options)))

    print(f"{platform.machine()}, {psutil.cpu_count()} cores, torch {torch.__version__}", end=" ")
    print(f"on {torch.get_num_threads()} threads, solves stopped at {options.cap:g} s\n")
    _print(_COLUMNS)
    _print(["---"] * len(_COLUMNS))
    failed = False
    for name in given.rows or ROWS:
        try:
            for line in ROWS[name](run):
                _print(_cells(line))
        except Exception as error:  # a missing file or a killed process must not cost the other rows
            failed = True
            _print([name, "", "", f"not run: {' '.join(str(error).split())}", "", "no", "", "", ""])
    return int(failed)


def _cells(line: Line) -> list[str]:
    ours = line.ours
    return [
        line.work,
        f"{ours.seconds:.3g}",
        "" if ours.baseline_seconds is None else f"{ours.baseline_seconds:.3g}",
        line.ratio + (f" ({ours.status})" if ours.status not in ("", "optimal", "same", line.ratio) else ""),
        line.target,
        "yes" if line.met else "no",
        "" if ours.peak_mib is None else f"{ours.peak_mib:,.0f}",
        " / ".join(f"{ours.split[name]:.2f}" for name in ("regions", "jacobians", "solver", "other") if ours.split),
        f"{ours.counts['rows']:,}" if "rows" in ours.counts else "",
    ]


def _print(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    sys.exit(main())
