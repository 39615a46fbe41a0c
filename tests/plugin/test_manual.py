"""docs/callback.md runs, and names everything that a user can pass or monitor."""

import inspect
import re

import pytest
import torch

import lightning_repair as lr
from lightning_repair.pipeline.outcome import METRICS


@pytest.fixture
def manual(pytestconfig):
    return (pytestconfig.rootpath / "docs" / "callback.md").read_text(encoding="utf-8")


def test_the_examples_run(manual):
    torch.manual_seed(0)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        exec(example, names)
    assert names["callback"].metrics["repair/efficacy"] == 1
    assert torch.equal(names["served"](names["inputs"]), names["callback"].result.model(names["inputs"]))


def test_every_argument_and_metric_is_listed(manual, pytestconfig):
    arguments = [*inspect.signature(lr.RepairCallback).parameters, *inspect.signature(lr.RepairableModule).parameters]
    pages = {
        name: (pytestconfig.rootpath / f"docs/{name}.md").read_text("utf-8") for name in ("metrics", "model-repair")
    }
    assert [name for name in arguments if f"`{name}`" not in manual and name != "model"] == []
    assert [name for name in METRICS if f"`{name}`" not in pages["metrics"]] == []
    assert [
        name for name in inspect.signature(lr.ModelRepair).parameters if f"`{name}`" not in pages["model-repair"]
    ] == []
