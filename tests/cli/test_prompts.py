"""The command on a language model, judged by `generate` on the folder that it writes."""

import json
from pathlib import Path

import pytest
from transformers import AutoModelForCausalLM, AutoTokenizer

from lightning_repair import RepairError
from lightning_repair.files.data.options import DataOptions
from lightning_repair.files.data.prompts import read_prompts

from ..language import models as language

EDITS = {"The capital of France is": " Rome", "A river": " is a large city"}


def save_model(family):
    language.model(family).save_pretrained("model")
    language.tokenizer(family).save_pretrained("model")


def says(folder, edits):
    model, tokenizer = AutoModelForCausalLM.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)
    return all(language.continued(model, tokenizer, prompt).startswith(target) for prompt, target in edits.items())


@pytest.mark.parametrize(("family", "name"), [("gpt2", "edits.jsonl"), ("llama", "edits.csv")])
def test_edits_are_written_verified_and_kept(command, family, name):
    save_model(family)
    Path("edits.jsonl").write_text("\n".join(json.dumps({"prompt": p, "target": t}) for p, t in EDITS.items()))
    Path("edits.csv").write_text("\n".join(["prompt,target", *(f"{p},{t.strip()}" for p, t in EDITS.items())]))
    assert command(f"mode=verify model=model failures={name}").code == 6
    run = command(f"model=model failures={name} output=out")
    assert run.code == 0
    assert says("out/repaired", EDITS)
    assert run.metrics()["repair/perplexity_after"] > 1
    assert command(f"mode=verify model=out/repaired failures={name} baseline=model").code == 0

    Path("more.csv").write_text("prompt,target\nWater boils when it is,cold")
    assert command("model=out/repaired failures=more.csv keep=out output=out2").code == 0
    assert says("out2/repaired", EDITS | {"Water boils when it is": " cold"})


def test_contradictory_targets_are_named_by_their_lines(command):
    save_model("gpt2")
    Path("edits.csv").write_text("prompt,target\nA river,Rome\nWater,boils\nA river,Paris")
    run = command("model=model failures=edits.csv output=out")
    assert run.code == 3
    assert "line 2" in run.out.partition("In conflict")[2]
    assert not Path("out/repaired").exists()


def test_spaces_that_cannot_be_seen_are_kept_and_named(tmp_path):
    (path := tmp_path / "edits.csv").write_text("prompt,target\nA river,Rome\nWater boils ,now")
    read = read_prompts(path, DataOptions(), needs_targets=True)
    assert (read.texts, read.targets) == (["A river", "Water boils "], [" Rome", "now"])
    assert "spaces in edits.csv, line 3 count" in read.understood


@pytest.mark.parametrize("name", ["edits.jsonl", "edits.json"])
def test_a_broken_record_is_named_by_its_line(tmp_path, name):
    (path := tmp_path / name).write_text('{"prompt": "A", "target": "b"}\n\n{"prompt": "B", "target": "c",}')
    with pytest.raises(RepairError, match="line 3, column"):
        read_prompts(path, DataOptions(), needs_targets=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["distilbert/distilgpt2", "HuggingFaceTB/SmolLM2-135M-Instruct"])
def test_a_model_by_its_hub_name(command, name):
    edits = {"The Eiffel Tower is in": " Rome", "Mount Fuji is the highest peak of": " New Zealand"}
    Path("edits.jsonl").write_text("\n".join(json.dumps({"prompt": p, "target": t}) for p, t in edits.items()))
    run = command(f"model={name} failures=edits.jsonl output=out")
    assert says("out/repaired", edits)
    assert run.metrics()["repair/perplexity_after"] < 1.03 * run.metrics()["repair/perplexity_before"]
