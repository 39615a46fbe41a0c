import sys

import numpy as np
import pytest
import torch
from torch import nn

import lightning_repair as lr
from experiments.benchmark import __main__ as benchmark
from experiments.benchmark import jobs, rows
from experiments.benchmark.literal import solve_literally
from experiments.benchmark.measuring import Measurement, Memory


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["segments", "polygons"])
def test_the_literal_lp_has_the_librarys_optimum(seed, kind):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 4))
    corners, labels = 2 * torch.randn(2, 3, 3), lr.Labels([1, 1], margin=1.0)
    spec = lr.Segments(corners[:, 0], corners[:, 1], labels) if kind == "segments" else lr.Polygons(corners, labels)
    assert solve_literally(model, spec, cap=60).objective == pytest.approx(lr.repair(model, spec).objective, rel=1e-3)


@pytest.mark.parametrize(
    ("ours", "met"),
    [
        ({}, True),
        ({"seconds": 2}, False),
        ({"objective": 1.1}, False),
        ({"status": "feasible"}, False),
        ({"peak_mib": 5e3}, False),
    ],
)
def test_a_target_is_met_only_when_fast_exact_and_small(ours, met):
    def run(job):
        changes = {"seconds": 40} if job.func is jobs.literal else ours
        return Measurement(**{"seconds": 1, "peak_mib": 10, "status": "optimal", "objective": 1.0} | changes)

    assert next(rows.ROWS["lines-last"](run)).met == met


def test_rows_are_printed_and_a_failed_one_costs_no_other(tiny_data, capsys, monkeypatch):
    monkeypatch.setattr(benchmark, "in_new_process", lambda job: job())
    assert benchmark.main(["callback", "more-lines", "jacobian", "--repeats", "1"]) == 1
    table = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    assert [len(line) for line in table] == [9] * 6
    assert "not run: Missing" in table[2][3]
    assert all(float(line[1]) > 0 for line in table[3:])
    assert "differ" not in table[5][3]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can restart the count of peak memory")
def test_peak_memory_counts_what_was_freed_but_not_what_came_before():
    np.ones(300 << 17)
    memory = Memory()
    np.ones(100 << 17)
    assert 50 < memory.peak_mib() < 200
