"""The examples in the README and the manual run as written, and every link leads somewhere.

The pages on the callback, the command, its formats and the experiments have tests beside those of their subjects.
"""

import json
import re
import shlex
from pathlib import Path

import pytest

from lightning_repair.cli.main import main

from .cli.test_properties import save_property
from .core.test_distill import short  # noqa: F401
from .files.helpers import save_data, save_mlp
from .language import models as language
from .plugin.kit import Lit, blobs, loader, noisy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def run(page, **names):
    for example in blocks(page, "python"):
        exec(example, names)
    return names


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["tiny", pytest.param("real", marks=pytest.mark.slow)])
def gpt2(request):
    """The hub's name is a folder here, unless the model may be downloaded."""
    if request.param == "tiny":
        for part in (language.model("gpt2"), language.tokenizer("gpt2")):
            part.save_pretrained("openai-community/gpt2")


def test_the_readme(short):  # noqa: F811
    model, (x, y) = Lit(), noisy()
    bugs = (model(x).argmax(1) != y).nonzero()[:2, 0]
    data = {"train_inputs": blobs()[0], "train_loader": loader(*blobs()), "val_loader": loader(x, y)}
    names = run("README.md", model=model, module=Lit(), inputs=x[bugs], labels=y[bugs], **data)
    assert names["report"].failing == ("BUG-17", "BUG-23")
    assert names["suite"].check(names["trainer"].callbacks[0].result.model).holds


def test_language_models(gpt2):
    names = run("docs/language-models.md")
    assert language.continued(names["result"].model, names["tokenizer"], "A river").startswith(" is a large city")
    Path("edits.jsonl").write_text(json.dumps({"prompt": "A river", "target": " is cold"}))
    Path("edited").mkdir()
    assert main(shlex.split(blocks("docs/language-models.md", "sh")[0])[1:]) == 0


@pytest.mark.parametrize("page", ["first-repair", "interface", "regions", "boxes"])
def test_a_page_that_repairs_its_own_model(page):
    assert run(f"docs/{page}.md")["result"].objective > 0


@pytest.mark.parametrize("page", ["README.md", "docs/first-repair.md"])
def test_the_commands(page, short):  # noqa: F811
    save_data(save_mlp("net.onnx"), "ok.npz", 50, wrong=False, seed=1)
    save_data("net.onnx", "bad.npz", 3, wrong=True)
    save_property("safe.vnnlib", "(>= Y_0 -50)", low=2.9)
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("lightning-repair")]
    assert {main(shlex.split(line)[1:]) for line in lines} == {0}


def test_every_link_leads_to_a_file_and_a_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = [(p, *link) for p in PAGES for link in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", p.read_text("utf-8"))]
    targets = [(page.parent / file if file else page, anchor) for page, file, anchor in links]
    assert len(targets) > 50
    assert not [
        (to.name, anchor) for to, anchor in targets if not to.exists() or (anchor and anchor not in anchors(to))
    ]


def test_the_map_names_only_files_that_exist():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/code-map.md").read_text("utf-8"))
    paths = [
        path
        for folder in ("lightning_repair", "tests", "configs", "experiments")
        for path in [ROOT / folder, *(ROOT / folder).rglob("*")]
    ]
    assert not [name for name in named if not any(path.as_posix().endswith(f"/{name.rstrip('/')}") for path in paths)]
