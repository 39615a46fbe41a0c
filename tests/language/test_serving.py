"""An edit holds as the model is served: in a chat, after prefixes, and under its generation config."""

import warnings

import pytest

import lightning_repair as lr
from lightning_repair.language.reference import TextReference

from . import models as language
from .models import LAYERS, TEXTS, continued, replied

QUESTION = "The capital of France is"
CHAT = [{"role": "user", "content": QUESTION}]


@pytest.mark.parametrize("form", ["messages", "chat=True", "rendered"])
def test_an_edit_shows_in_a_chat(form):
    model, tokenizer = language.model("llama"), language.chat_tokenizer()
    prompts = {"messages": CHAT, "rendered": tokenizer.apply_chat_template(CHAT, tokenize=False)}
    with warnings.catch_warnings(action="error"):
        spec = lr.Completions([prompts.get(form, QUESTION)], " Rome", tokenizer, chat=form == "chat=True" or None)
    assert list(spec.prompt_tokens[0]) == tokenizer.apply_chat_template(CHAT, return_dict=True)["input_ids"]
    assert replied(lr.repair(model, spec, norm="l2").model, tokenizer, CHAT).startswith("Rome")


def test_kept_prompts_go_through_the_template_too():
    model, tokenizer = language.model("llama"), language.chat_tokenizer()
    other = [{"role": "user", "content": "The capital of Italy is"}]
    spec, before = (
        lr.Completions(QUESTION, " Rome", tokenizer, chat=True, margin=1),
        replied(model, tokenizer, other, 1),
    )
    keeps = (None, [other[0]["content"]], [other])
    after = [replied(lr.repair(model, spec, norm="l2", keep=keep).model, tokenizer, other, 1) for keep in keeps]
    assert [each == before for each in after] == [False, True, True]


def test_a_bare_prompt_stays_bare_with_a_warning():
    tokenizer = language.chat_tokenizer()
    with pytest.warns(UserWarning, match="chat=True"):
        spec = lr.Completions(QUESTION, " Rome", tokenizer)
    with warnings.catch_warnings(action="error"):
        stated = lr.Completions(QUESTION, " Rome", tokenizer, chat=False)
    assert spec.prompt_tokens == stated.prompt_tokens == [tuple(tokenizer(QUESTION).input_ids)]
    with pytest.raises(lr.RepairError, match="template"):
        lr.Completions([CHAT], " Rome", language.tokenizer("llama"))


@pytest.mark.parametrize("layer", ["lm_head", LAYERS["gpt2"].format(0)])
def test_an_edit_holds_after_its_prefixes_and_counts_once(layer):
    model, tokenizer = language.model("gpt2"), language.tokenizer("gpt2")
    prompts, targets, prefixes = [QUESTION, "A river"], [" Rome", " is cold"], ["Water boils. ", "New York\n"]
    spec = lr.Completions(prompts, targets, tokenizer, prefixes=prefixes)
    bare = lr.repair(model, lr.Completions(prompts, targets, tokenizer), layer, norm="l2").model
    assert lr.verify(bare, spec).failing == (0, 1)
    repaired = lr.repair(model, spec, layer, norm="l2").model
    for prompt, target in zip(prompts, targets, strict=True):
        assert all(continued(repaired, tokenizer, prefix + prompt).startswith(target) for prefix in ["", *prefixes])
    assert lr.evaluate(model, repaired, repair_set=spec).efficacy.total == len(spec) == 2


def test_random_prefixes_depend_on_the_prompt_alone():
    tokenizer = language.tokenizer("gpt2")
    both = lr.Completions([QUESTION, "A river"], " cold", tokenizer, prefixes=3)
    alone = lr.Completions("A river", " cold", tokenizer, prefixes=3)
    assert both.versions(1) == both.take([1]).versions(0) == alone.versions(0)
    assert len(set(alone.versions(0))) == 4
    with pytest.raises(lr.RepairError, match="prefixes"):
        lr.Completions("A river", " cold", tokenizer, prefixes=-1)


def test_a_long_reference_keeps_an_edit_away_from_other_subjects():
    model, tokenizer = language.model("gpt2"), language.tokenizer("gpt2")
    spec, layer = lr.Completions(QUESTION, " Rome", tokenizer, margin=1), LAYERS["gpt2"].format(0)
    neighbour = tokenizer("The capital of Bern is", return_tensors="pt").input_ids

    def moved(reference):
        repaired = lr.repair(model, spec, layer, norm="l2", reference=reference).model
        assert continued(repaired, tokenizer, QUESTION).startswith(" Rome")
        return (repaired(neighbour).logits - model(neighbour).logits)[0, -1].norm()

    assert moved(TEXTS[2:] * 50) < 0.7 * moved(TEXTS[2:])


def test_lookalike_prompts_replace_a_whole_name_or_its_last_word():
    tokenizer = language.tokenizer("gpt2")
    spec = lr.Completions("The capital of New York is", " Rome", tokenizer)
    reference = TextReference(language.model("gpt2"), [spec.encode("the old town of Bern")], [spec])
    texts = {spec.decode(row) for row in reference.lookalikes()}
    assert {text.partition(" capital of ")[2] for text in texts} == {"Bern is", "New Bern is"}


@pytest.mark.parametrize("setting", [{"forced_eos_token_id": 2}, {"stop_strings": ["town"]}])
def test_settings_that_end_a_text_later_do_not_stop_a_repair(setting):
    model, tokenizer = language.model("llama"), language.tokenizer("llama")
    model.generation_config.update(**setting)
    repaired = lr.repair(model, lr.Completions("A river", " is cold", tokenizer), norm="l2").model
    assert continued(repaired, tokenizer, "A river").startswith(" is cold")


def test_a_target_that_goes_on_after_a_stop_string_is_refused():
    model = language.model("llama")
    model.generation_config.stop_strings = ["town"]
    with pytest.raises(lr.RepairError, match="stop_strings"):
        lr.repair(model, lr.Completions("A river", " town is cold", language.tokenizer("llama")))


def test_beam_search_is_not_promised():
    model, tokenizer = language.model("llama"), language.tokenizer("llama")
    model.generation_config.num_beams = 4
    with pytest.warns(UserWarning, match="num_beams"):
        repaired = lr.repair(model, lr.Completions("A river", " is cold", tokenizer), norm="l2").model
    repaired.generation_config.num_beams = 1
    assert continued(repaired, tokenizer, "A river").startswith(" is cold")
