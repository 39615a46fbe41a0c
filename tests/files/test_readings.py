"""An ordinary file gives the same repair as a clean one, and an ambiguous one stops with the setting that decides."""

import csv
import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from PIL import Image
from pyarrow import parquet

from .helpers import node, run_onnx, save_graph, save_mlp, weights, wins

NAMES = ["age", "dose", "mass", "smoker"]
X = np.hstack([weights(8, 3).round(3), [[0], [1]] * 4]).astype(np.float32)


@pytest.fixture
def labels(command):
    return np.argsort(-run_onnx(save_mlp("net.onnx"), X), 1)[:, 1]


def save_table(name, header, rows):
    if name.endswith(".parquet"):
        parquet.write_table(pa.table(dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))), name)
    elif name.endswith(".xlsx"):
        book = openpyxl.Workbook()
        for row in [header, *rows]:
            book.active.append(row)
        book.save(name)
    elif name.endswith(".jsonl"):
        Path(name).write_text("\n".join(json.dumps(dict(zip(header, row, strict=True))) for row in rows))
    else:
        with open(name, "w", newline="") as file:
            csv.writer(file).writerows([*([header] if header else []), *rows])
    return name


def rows_of(labels, change=lambda number, row, label: [*row, label]):
    return [
        change(number, row, label) for number, (row, label) in enumerate(zip(X.tolist(), labels.tolist(), strict=True))
    ]


def assert_repaired(run, labels, inputs=X):
    assert run.code == 0, run.err
    assert run.metrics()["repair/repair_size"] == len(labels)
    assert wins(run_onnx("out/repaired.onnx", inputs), labels).all()


TABLES = {
    "bad.parquet": ([*NAMES, "label"], lambda n, row, y: [*row, y]),
    "bad.xlsx": (["Target", *NAMES], lambda n, row, y: [y, *row]),
    "bad.jsonl": ([*NAMES, "label"], lambda n, row, y: [*row, y]),
    "index.csv": (["", *NAMES, "label"], lambda n, row, y: [n, *row, y]),
    "numbered.csv": (["", *"01234"], lambda n, row, y: [n, *row, y]),
    "flags.csv": (["id", *NAMES, "label"], lambda n, row, y: [n + 7, *row[:3], bool(row[3]), y]),
}


@pytest.mark.parametrize("name", TABLES)
def test_ordinary_tables(command, labels, name):
    header, change = TABLES[name]
    run = command(f"model=net.onnx failures={save_table(name, header, rows_of(labels, change))} output=out")
    assert_repaired(run, labels)
    assert run.out.startswith("Understood")
    assert "What was understood" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("header", "change", "setting"),
    [
        ([*NAMES[:3], "class", "target"], lambda n, row, y: [*row[:3], int(row[3]), y], "data.label_column=target"),
        (None, lambda n, row, y: [y, *row[:3], int(row[3])], "data.label_column=first"),
    ],
)
def test_two_candidates_for_the_label_stop_with_the_choice(command, refused, labels, header, change, setting):
    save_table("bad.csv", header, rows_of(labels, change))
    refused("data.label_column", "model=net.onnx failures=bad.csv")
    assert_repaired(command(f"model=net.onnx failures=bad.csv {setting} output=out"), labels)


def test_columns_in_two_orders_stop_until_one_is_named(command, refused, labels):
    save_table("bad.csv", [*NAMES[::-1], "label"], rows_of(labels, lambda n, row, y: [*row[::-1], y]))
    save_table("usual.csv", NAMES, weights(30, 4).tolist())
    refused("data.features", "model=net.onnx failures=bad.csv reference=usual.csv")
    run = command("model=net.onnx failures=bad.csv reference=usual.csv data.features=usual.csv output=out")
    assert_repaired(run, labels)
    assert run.metrics()["repair/reference_size"] == 30


def test_arrays_by_evident_names_are_scaled_as_asked(command, refused, labels):
    np.savez("bad.npz", X_test=2 * X + 1, y_test=labels)
    refused("no effect", "model=net.onnx failures=bad.npz data.sheet=first")
    assert_repaired(command("model=net.onnx failures=bad.npz data.mean=1 data.std=2 output=out"), labels)


def test_regression_and_several_labels(command, labels):
    np.savez("values.npz", X=X, y=(targets := run_onnx("net.onnx", X) + 1))
    assert command("model=net.onnx failures=values.npz data.tolerance=0.2 output=out").code == 0
    assert np.abs(run_onnx("out/repaired.onnx", X) - targets).max() <= 0.2
    np.savez("signs.npz", X=X, y=(signs := weights(8, 3) > 0))
    assert command("model=net.onnx failures=signs.npz output=out2").code == 0
    assert ((run_onnx("out2/repaired.onnx", X) > 0) == signs).all()


@pytest.fixture
def pixels(command):
    nodes = [node("Flatten", ["x"], ["a"]), node("MatMul", ["a", "w"], ["y"])]
    save_graph("net.onnx", nodes, {"w": weights(36, 3)}, ["n", 1, 6, 6], ["n", 3])
    return np.random.default_rng(0).random((24, 1, 6, 6)).astype(np.float32)


def save_pictures(pictures, labels):
    for number, (picture, label) in enumerate(zip(pictures, labels, strict=True)):
        Path("bad", str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture[0]).save(f"bad/{label}/{number}.png")


@pytest.mark.parametrize("setting", ["", "data.divide_by=65535"])
def test_images_of_16_bits_keep_them(command, pixels, setting):
    deep, labels = (pixels[:4] * 65535).astype(np.uint16), run_onnx("net.onnx", pixels[:4]).argmin(1)
    save_pictures(deep, labels)
    run = command(f"model=net.onnx failures=bad repair.margin=0.001 {setting} output=out")
    assert_repaired(run, labels, (deep / 65535).astype(np.float32))


def test_a_picture_and_its_array_are_one_input(command, pixels):
    stored, labels = (pixels * 255).astype(np.uint8), run_onnx("net.onnx", pixels).argmin(1)
    save_pictures(stored[:4], labels[:4])
    np.savez("ok.npz", inputs=stored / 255, labels=labels)
    run = command("model=net.onnx failures=bad ordinary=ok.npz repair.reference=false output=out")
    assert run.metrics()["repair/drawdown_size"] == 20
    assert "chance" in run.out


def test_failures_far_from_the_ordinary_data_are_warned_of(command, failures):
    np.savez("far.npz", inputs=255 * failures[0], labels=failures[1])
    assert "far from" in command("model=net.onnx failures=far.npz ordinary=ok.npz output=out").out
    assert "far from" not in command("model=net.onnx failures=bad.npz ordinary=ok.npz output=out2").out


def test_tables_that_expand_hugely_are_refused_from_their_headers(refused, labels):
    parquet.write_table(pa.table({name: pa.repeat(0.0, 4_200_000) for name in [*NAMES, "label"]}), "huge.parquet")
    refused("more cells than the limit", "model=net.onnx failures=huge.parquet")
    with zipfile.ZipFile("huge.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (20 << 20))
    refused("expands to", "model=net.onnx failures=huge.xlsx")
