"""The command on a language model, checked by `generate` on the folder that it writes."""

import json
from pathlib import Path
from xml.etree import ElementTree

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from lightning_repair import Completions, RepairError, Suite, verify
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


def write_rows(name, *rows):
    Path(name).write_text("\n".join(map(json.dumps, rows)))


USER, ASSISTANT = {"role": "user", "content": "A river"}, {"role": "assistant", "content": "Rome"}


@pytest.mark.parametrize(
    ("row", "chat", "prompt", "target"),
    [
        ({"messages": [USER, ASSISTANT], "topic": "water"}, None, [USER], "Rome"),
        ({"messages": [USER], "target": "Rome"}, None, [USER], "Rome"),
        ({"prompt": [USER], "completion": [ASSISTANT]}, None, [USER], "Rome"),
        ({"prompt": "A {}", "subject": "river", "target": "Rome"}, True, [USER], "Rome"),
        ({"prompt": "{} is in", "subject": "Bern", "target_new": {"str": "Rome"}}, None, "Bern is in", " Rome"),
        ({"prompt": "x = {} +", "target": "[1]"}, None, "x = {} +", "[1]"),
    ],
)
def test_the_usual_forms_of_a_row_are_read(tmp_path, row, chat, prompt, target):
    write_rows(path := tmp_path / "edits.jsonl", row)
    read = read_prompts(path, DataOptions(chat=chat), needs_targets=True)
    assert (read.texts, read.targets) == ([prompt], [target])


@pytest.mark.parametrize(
    "row",
    [
        {"messages": [USER]},
        {"messages": [{"from": "human"}]},
        {"messages": [USER | {"role": "User"}, ASSISTANT]},
        {"prompt": "{} is", "subject": " ", "target": "x"},
    ],
)
def test_a_row_that_lacks_something_is_named(tmp_path, row):
    first = {"messages": [USER, ASSISTANT]} if "messages" in row else row | {"subject": "Bern"}
    write_rows(path := tmp_path / "edits.jsonl", first, row)
    with pytest.raises(RepairError, match="row 2"):
        read_prompts(path, DataOptions(), needs_targets=True)


def test_a_reply_beside_a_column_of_answers_is_not_guessed_at(tmp_path):
    write_rows(path := tmp_path / "edits.jsonl", {"messages": [USER, ASSISTANT], "answer": "Paris"})
    with pytest.raises(RepairError, match="ignore_columns"):
        read_prompts(path, DataOptions(), needs_targets=True)
    assert read_prompts(path, DataOptions(ignore_columns=["answer"]), needs_targets=True).targets == ["Rome"]


def test_a_suite_of_chats_is_repaired_in_the_precision_that_ships(command):
    model, tokenizer = language.model("llama", tied=True).bfloat16(), language.chat_tokenizer()
    for part in (model, tokenizer):
        part.save_pretrained("model")
    Path("model/generation_config.json").write_text('{"temperature": 0.6, "eos_token_id": 2}')  # with no do_sample
    write_rows("edits.jsonl", {"id": "river", "messages": [USER, ASSISTANT]})
    Path("texts.txt").write_text("\n".join(language.TEXTS))
    assert command("mode=add suite=cases failures=edits.jsonl").code == 0
    assert command("mode=verify suite=cases model=model junit=cases.xml").code == 6
    assert ElementTree.parse("cases.xml").find(".//testcase").get("name") == "river"
    assert command("suite=cases model=model reference=texts.txt output=out").code == 0
    assert {each.dtype for each in load_file("out/repaired/model.safetensors").values()} == {torch.bfloat16}
    for dtype in (torch.bfloat16, torch.float32):
        repaired = AutoModelForCausalLM.from_pretrained("out/repaired", dtype=dtype)
        assert language.replied(repaired, tokenizer, [USER]).startswith("Rome")
    assert repaired.generation_config.temperature == 0.6
    assert command("mode=verify suite=cases model=out/repaired keep=out").code == 0


def test_prefixes_and_kept_prompts_hold_and_bare_prompts_get_a_warning(command):
    model, tokenizer = language.model("llama"), language.chat_tokenizer()
    for part in (model, tokenizer):
        part.save_pretrained("model")
    write_rows("edits.jsonl", {"prompt": "A river", "target": " Rome"})
    Path("kept.txt").write_text("Water boils")
    run = command("model=model failures=edits.jsonl keep=kept.txt data.prefixes=2 repair.reference=false output=out")
    assert (run.code, "data.chat=true" in run.out + run.err) == (0, True)
    repaired = AutoModelForCausalLM.from_pretrained("out/repaired")
    assert verify(repaired, Completions("A river", " Rome", tokenizer, chat=False, prefixes=2)).holds
    assert len({language.continued(each, tokenizer, "Water boils", 1) for each in (model, repaired)}) == 1

    write_rows("more.jsonl", {"prompt": "Water", "target": " boils"})
    assert command("model=out/repaired failures=more.jsonl keep=out repair.reference=false output=out2").code == 0
    assert "also after their prefixes" in command("mode=verify model=out2/repaired failures=out2").out
    assert command("mode=add suite=cases failures=out2").code == 0
    options = {case.content: case.expected.get("options") for case in Suite("cases").cases}
    assert options == {"Water": None, "A river": {"prefixes": 2}}


@pytest.mark.parametrize("name", ["edits.jsonl", "prompts.jsonl"])
def test_a_file_in_a_folder_called_repair_set_is_read_as_any_other(command, name):
    Path("repair_set").mkdir()
    write_rows(f"repair_set/{name}", {"prompt": "A river", "target": "Rome"})
    assert command(f"mode=add suite=cases failures=repair_set/{name}").code == 0
    assert Suite("cases").cases[0].expected == {"completion": " Rome"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["distilbert/distilgpt2", "HuggingFaceTB/SmolLM2-135M-Instruct"])
def test_a_model_by_its_hub_name(command, name):
    edits = {"The Eiffel Tower is in": " Rome", "Mount Fuji is the highest peak of": " New Zealand"}
    Path("edits.jsonl").write_text("\n".join(json.dumps({"prompt": p, "target": t}) for p, t in edits.items()))
    run = command(f"model={name} failures=edits.jsonl output=out")
    assert says("out/repaired", edits)
    assert run.metrics()["repair/perplexity_after"] < 1.03 * run.metrics()["repair/perplexity_before"]
