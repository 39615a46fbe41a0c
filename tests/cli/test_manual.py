"""The manual's commands and code run, and it names every setting."""

import re
from pathlib import Path

from omegaconf import OmegaConf
from PIL import Image

from lightning_repair.cli.arguments import CONFIGS

from ..files.helpers import node, save_data, save_graph, weights
from .test_properties import save_property

DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "command-line.md").read_text("utf-8")


def test_the_listed_uses_run_in_order(command, failures):
    save_data("net.onnx", "new.npz", 2, wrong=True, seed=3)
    save_property("safe.vnnlib", "(>= Y_0 -50)", low=2.9)
    uses = [use for use in re.findall(r"\| `lightning-repair (.+)` \|", MANUAL) if "demo=" not in use]
    # Distillation takes seconds, and has its own tests.
    assert [command(use, "repair.distill=false").code for use in uses] == [0] * len(uses)
    assert len(uses) > 5


def test_every_setting_is_documented():
    pages = "".join(path.read_text("utf-8") for path in DOCS.glob("*.md"))
    for group, name in (("model", "file"), ("data", "files"), ("repair", "deploy")):
        for key in set(OmegaConf.load(CONFIGS / group / f"{name}.yaml")) - {"path"}:
            assert re.search(rf"`{group}\.{key}[`=]", pages), key


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nodes = [node("Flatten", ["x"], ["a"]), node("MatMul", ["a", "w"], ["y"])]
    save_graph("net.onnx", nodes, {"w": weights(3072, 3)}, [1, 3, 32, 32], [1, 3])
    for name in ("cat", "dog"):
        Path("photos", name).mkdir(parents=True)
        Image.new("RGB", (40, 50)).save(f"photos/{name}/1.jpg")
    (code,) = re.findall(r"```python\n(.*?)```", (DOCS / "formats.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    assert (names["scores"].shape, names["labels"].tolist()) == ((2, 3), [0, 2])
