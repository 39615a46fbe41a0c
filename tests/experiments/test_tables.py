import numpy as np
import pytest

from experiments import tables
from experiments.records import Record, cell_folder


def save(sweep, experiment, layer, drawdown=None, *, status="optimal", size=100, **task):
    settings = {"experiment": experiment, "task": {"size": size, **task}, "method": {"name": "paper", "layer": layer}}
    metrics = {"time/total": 2.0, "time/solver": 1.0}
    if drawdown is not None:
        metrics |= {"repair/efficacy": 1, "repair/generalization": 0.4}
        metrics |= {"repair/drawdown": drawdown, "repair/regressions": 2 * drawdown}
    record = Record(folder=cell_folder(sweep, settings), settings=settings, status=status, metrics=metrics)
    record.save()
    return record.folder


def pictures(sweep):
    return {path.stem for path in sweep.glob("*.png")}


def test_every_layer_is_shown_however_it_ended(tmp_path):
    for layer, drawdown in (("conv10", 0.03), ("fire9", 0.01), ("fire8", 0.02)):
        save(tmp_path, "imagenet_points", layer, drawdown)
    for layer, status in (("fire7", "infeasible"), ("fire6", "timed out"), ("fire5", "failed")):
        save(tmp_path, "imagenet_points", layer, status=status)
    text = tables.write_tables(tmp_path)
    assert "| paper | 100 | 3.0 / 6.0 | 1.0 / 2.0 | 2.0 / 4.0 | infeasible | timed out | failed | not run |" in text
    assert "| paper | 752 | not run |" in text
    assert "| 100 | paper | 3 of 6 | fire9 | 100.0 | 1.00 |" in text
    assert "| 100 | paper | best | *published* | 100 | 3.6 |" in text
    assert pictures(tmp_path) == {"imagenet_points-layers-paper-100"}


def test_folds_are_averaged_and_other_settings_are_not(tmp_path):
    for fold, margin, drawdown in ((0, 1, 0.01), (1, 1, 0.02), (0, 2, 0.05)):
        save(tmp_path, "mnist_lines", "fc2", drawdown, fold=fold, margin=margin)
    save(tmp_path, "mnist_lines", "fc2", 0.9, fold=0, margin=1, tuning=True)
    text = tables.write_tables(tmp_path)
    assert "| paper margin=1 | fc2 | optimal ×2 | 100.0 |  | 1.50 (1.00 to 2.00) |" in text
    assert "| paper margin=2 | fc2 | optimal | 100.0 |  | 5.00 |" in text
    assert "90.00" in text.partition("## mnist_lines_tuning")[2]
    assert pictures(tmp_path) == {"mnist_lines-margins"}


def test_slices_are_drawn_before_and_after(tmp_path):
    after = np.zeros((2, 4, 4), np.uint8)
    np.savez(save(tmp_path, "acas_xu", "fc7", 0.0, size=2) / "snapshots.npz", before=after + 2, after=after)
    tables.main([str(tmp_path)])
    assert pictures(tmp_path) == {"acas_xu-slices-paper-fc7", "acas_xu-worst-slice-paper-fc7"}
    assert "(acas_xu-slices-paper-fc7.png)" in (tmp_path / "tables.md").read_text(encoding="utf-8")


def test_a_folder_with_no_runs_is_an_error(tmp_path):
    with pytest.raises(SystemExit, match=r"No run\.json"):
        tables.main([str(tmp_path)])
