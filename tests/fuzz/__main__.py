"""Check the claims on many random problems, a tenth of them with boxes: `python -m tests.fuzz COUNT [FIRST_SEED]`."""

import sys
import traceback
from collections import Counter

import torch

import lightning_repair as lr

from .checks import check_claims
from .problems import box_problem, problem


def main(count, first=0):
    torch.set_num_threads(1)
    tally = Counter()
    for seed in range(first, first + count):
        drawn = problem(seed) if seed % 10 else box_problem(seed)
        try:
            result, is_clear = check_claims(drawn)
        except Exception as error:
            tally["false claims" if isinstance(error, AssertionError) else "exceptions"] += 1
            print(f"{seed}: {drawn.text}\n{traceback.format_exc(-2)}", flush=True)
            continue
        tally.update([result.status.name, *["clear"] * is_clear])
        if is_clear and result.status is lr.Status.UNKNOWN:
            tally["clear but UNKNOWN"] += 1
            print(f"{seed}: {drawn.text}\n{result.message}\n", flush=True)
    print(f"{count} problems:", ", ".join(f"{number} {name}" for name, number in sorted(tally.items())))
    return bool(tally["false claims"] or tally["exceptions"] or tally["clear but UNKNOWN"] > tally["clear"] / 1000)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
