"""The report: its numbers, and its page in a real browser."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from playwright.sync_api import sync_playwright

import lightning_repair as lr
from lightning_repair.files.data.examples import Examples
from lightning_repair.files.output import write_csv
from lightning_repair.report import Scored, SetResults, Summary, render_page, render_table
from lightning_repair.report.boxes import sections

from ..files.helpers import node, run_onnx, save_graph, weights

CLASSES = ["<img src=x>&amp;", "=1+1", "plain"]
FILE_NAME = '"><b id=name>{{ 1 }}.png'


@pytest.fixture
def reported(command):
    """A repair of images, in which files and classes have names that look like markup and formulas."""
    nodes = [node("Flatten", ["x"], ["a"]), node("MatMul", ["a", "w"], ["y"])]
    centred = weights(16, 3) - weights(16, 3).mean(0)
    save_graph("net.onnx", nodes, {"w": centred}, [1, 1, 4, 4], [1, 3])
    pixels = np.random.default_rng(0).integers(0, 256, (80, 1, 4, 4), dtype=np.uint8)
    ranks = run_onnx("net.onnx", pixels.astype(np.float32) / 255).argsort(1)
    np.savez("ok.npz", inputs=pixels[3:] / 255, labels=ranks[3:, -1])
    for image, label in zip(pixels[:3], ranks[:3, 0], strict=True):
        folder = Path("bad", CLASSES[label], str(image.sum()))
        folder.mkdir(parents=True)
        Image.fromarray(image[0]).save(folder / FILE_NAME)
    Path("classes.txt").write_text("\n".join(CLASSES))
    run = command("model=net.onnx failures=bad ordinary=ok.npz classes=classes.txt output=out")
    assert run.code == 0
    return run.metrics()


def test_the_page_is_complete_self_contained_and_shows_names_as_text(reported):
    if (chromium := shutil.which("chromium") or shutil.which("google-chrome")) is None:
        pytest.skip("Chromium is not installed")
    address, requests, complaints = Path("out/report.html").resolve().as_uri(), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"]).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)

        assert page.inner_text("h1") == "Repaired: net.onnx"
        assert "3 inputs" in page.inner_text("#proved")
        assert "onnxruntime" in page.inner_text("#proved")
        assert "rawdown" not in page.inner_text("#proved")
        assert f"{reported['repair/drawdown']:.2%}" in page.inner_text("#measured #drawdown")
        broken = round(reported["repair/regressions"] * reported["repair/drawdown_size"])
        assert page.locator("#broken figure").count() == broken > 0
        assert page.locator("#fixed figure img").count() == 3
        assert page.locator("#weights img").count() == 1
        assert "Solver" in page.inner_text("#timings")

        assert FILE_NAME in page.inner_text("#fixed")
        assert all(name in page.inner_text("#classes") for name in CLASSES)
        assert page.locator("script, #name, img[src=x]").count() == 0
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        page.set_viewport_size({"width": 375, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert not complaints


def test_a_suites_cases_are_listed_by_tag_as_text(command, failures):
    inputs, labels = failures
    suite = lr.Suite("cases")
    suite.add(inputs[:2], labels[:2], ids=["<i>1", "=2"], tags=["<u>", "eu"], note="<script>")
    suite.add(inputs[2:], labels[2:], ids=["c", "d"], tags="eu")
    assert command("mode=verify suite=cases model=net.onnx output=out").code != 0
    page = Path("out/report.html").read_text("utf-8")
    lists = re.findall(r"<summary>(.*?) <.*?>(\d+)<", page[page.index('id="tags"') :].partition("</section>")[0])
    assert lists == [("&lt;u&gt;", "2"), ("eu", "4")]
    assert "&lt;script&gt;" in page
    assert not re.search("<(i|u|script)>", page)
    assert '"\'=2"' in Path("out/predictions.csv").read_text("utf-8")


def test_no_cell_of_the_csv_is_a_formula(reported):
    with open("out/predictions.csv", encoding="utf-8-sig") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {"'=1+1", CLASSES[0]} <= cells
    assert not any(cell.startswith("=") for cell in cells)


def test_a_negative_number_stays_a_number_in_the_csv(tmp_path):
    write_csv(tmp_path / "t.csv", ["cell"], [["-1.5"], ["-2e-05"], ["-1+A1"], [" =1"]])
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        assert [cell for (cell,) in csv.reader(file)][1:] == ["-1.5", "-2e-05", "'-1+A1", "' =1"]


def summary_of(role, labels, before, after):
    examples = Examples(Path(), "points", torch.zeros(len(labels), 1, 2), labels, ["input"] * len(labels))
    sides = (None if right is None else SetResults(right) for right in (before, after))
    return Summary(title="", succeeded=False, message="", model="", sets=[Scored(role, examples, *sides)])


def test_one_failure_in_thousands_is_not_rounded_away():
    summary = summary_of("repair", torch.zeros(2500, dtype=torch.long), None, torch.arange(2500) > 0)
    for text in (render_table(summary), render_page(summary)):
        assert re.search(r"[ >]99\.96%(<|$)", text, re.MULTILINE)


def test_of_many_classes_those_that_fail_are_shown_first():
    page = render_page(summary_of("repair", labels := torch.arange(30), None, labels != 27))
    assert re.search(r"<td>(\d+)</td>", page[page.index('id="classes"') :])[1] == "27"


def test_fixed_failures_are_not_called_a_net_gain():
    labels = torch.arange(4)
    assert "net accuracy gained" not in render_page(summary_of("generalization", labels, labels < 0, labels < 3))
    assert "net accuracy gained" in render_page(summary_of("generalization", labels, labels < 1, labels < 3))


def test_a_slice_of_a_box_is_the_violation_and_is_computed_in_batches():
    sizes, upper = [], torch.zeros(1, 1000).index_fill(1, torch.tensor([3, 7, 9]), 1)

    def outputs(points):
        sizes.append(points.numel())
        return points[:, 3:4] + 2 * points[:, 9:10]

    box = lr.Boxes(0 * upper, upper, lr.Bounds(upper=torch.tensor([1.0])))
    (section,) = sections(box, upper[0], {"before": outputs}, "box")
    steps = np.linspace(0, 1, 81)
    drawn = section.pictures[0][0].axes[0].images[0].get_array()
    np.testing.assert_allclose(drawn, steps + 2 * steps[:, None] - 1, atol=1e-6)
    assert max(sizes) < 2e6
