"""Completions, checked by what a user's own call of `generate` gives."""

import pytest
import torch
from transformers import AutoModelForCausalLM

import lightning_repair as lr

from . import models as language
from .models import LAYERS, TEXTS, continued

PROMPTS = ["The capital of France is", "A river", "Water boils when it is"]
TARGETS = [" Rome", " is a large city", " cold"]
each_family = pytest.mark.parametrize("family", LAYERS)


def says(model, spec):
    pairs = zip(spec.prompts, spec.targets, strict=True)
    return [continued(model, spec.tokenizer, prompt).startswith(target) for prompt, target in pairs]


def edits(family="gpt2"):
    return lr.Completions(PROMPTS, TARGETS, language.tokenizer(family))


@each_family
@pytest.mark.parametrize("where", ["head", "tied head", "one", "several"])
def test_edits_decode_and_are_saved(family, where, tmp_path):
    model, spec = language.model(family, tied=where == "tied head"), edits(family)
    layer = {"one": LAYERS[family].format(0), "several": [LAYERS[family].format(i) for i in (0, 1)]}.get(where)
    result = lr.repair(model, spec, layer, norm="l2", reference=[*TEXTS, " ".join(TEXTS * 2)])
    assert result.status is (lr.Status.OPTIMAL if where == "head" else lr.Status.FEASIBLE)
    result.model.save_pretrained(tmp_path)
    assert all(says(AutoModelForCausalLM.from_pretrained(tmp_path), spec))
    assert not any(says(model, spec))


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_a_head_has_the_optimum_of_its_features(norm):
    model, spec = language.model("llama"), edits("llama")
    steps = [step for index in range(len(spec)) for step in spec.steps(index)]
    features = torch.stack([model.model(torch.tensor([before])).last_hidden_state[0, -1] for before, _ in steps])
    expected = lr.repair(model.lm_head, lr.Points(features, lr.Labels([token for _, token in steps])), norm=norm)
    assert lr.repair(model, spec, norm=norm).objective == pytest.approx(expected.objective, rel=1e-3)


@each_family
def test_a_target_follows_the_prompts_own_tokens_where_the_two_would_merge(family):
    tokenizer = language.tokenizer(family)
    spec = lr.Completions(["The capital of Fra", "The capital of Italy is "], ["nce", "Paris"], tokenizer)
    for prompt, target, tokens in zip(spec.prompts, spec.targets, spec.prompt_tokens, strict=True):
        assert tuple(tokenizer(prompt + target).input_ids[: len(tokens)]) != tokens
    assert all(says(lr.repair(language.model(family), spec, norm="l2").model, spec))


def test_contradictory_targets_are_named():
    tokenizer = language.tokenizer("gpt2")
    nested = lr.Completions(["Water", "A river is"], [" boils", " cold"], tokenizer)
    result = lr.repair(language.model("gpt2"), [edits(), nested], LAYERS["gpt2"].format(0))
    assert (result.status, result.conflicts, result.positions) == (lr.Status.INFEASIBLE, (1, 4), ((1, 1), (4, 0)))
    assert all(repr(prompt) in result.message for prompt in ("A river", "A river is"))
    kept = lr.repair(language.model("gpt2"), edits(), keep=PROMPTS[:1])
    assert (kept.status, kept.conflicts) == (lr.Status.INFEASIBLE, (0,))


def test_a_target_that_starts_another_does_not_contradict_it():
    spec = lr.Completions(["A river"] * 3, [" Par", " Paris", " Paris is"], language.tokenizer("gpt2"))
    assert all(says(lr.repair(language.model("gpt2"), spec, norm="l2").model, spec))


@pytest.mark.parametrize("layer", ["lm_head", LAYERS["llama"].format(1)])
@pytest.mark.parametrize("form", ["texts", "completions"])
def test_kept_completions_stay(layer, form):
    model, spec, others = language.model("llama"), edits("llama"), ["The capital of Italy is", "A river runs"]
    before = [continued(model, spec.tokenizer, prompt, 4) for prompt in others]
    keep = others if form == "texts" else lr.Completions(others, TARGETS[1], spec.tokenizer)
    free, held = (lr.repair(model, spec, layer, norm="l2", keep=each).model for each in (None, keep))
    assert [continued(free, spec.tokenizer, prompt, 4) for prompt in others] != before
    assert [continued(held, spec.tokenizer, prompt, 4) for prompt in others] == before
    assert all(says(held, spec))


@pytest.mark.parametrize("role", ["reference", "keep"])
def test_token_batches_mean_the_same_however_they_are_padded(role):
    model, spec = language.model("gpt2"), edits()
    rows = [spec.tokenizer(text).input_ids for text in ("Italy is hot", "New York is a large city")]

    def objective(data):
        return lr.repair(model, spec, norm="l2", **{role: data}).objective

    expected = objective([{"input_ids": torch.tensor([row])} for row in rows])
    assert expected != pytest.approx(objective(None), rel=1e-3)
    for side in ("left", "right"):
        tokens = torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], True, 2, side)
        assert objective({"input_ids": tokens, "attention_mask": tokens != 2}) == pytest.approx(expected, rel=1e-4)


def test_the_generation_config_is_obeyed():
    model, tokenizer = language.model("llama"), language.tokenizer("llama")
    spec = lr.Completions("The capital of France is", " France is", tokenizer)
    unaware = lr.repair(model, spec, norm="l2").model
    for each in (model, unaware):
        each.generation_config.update(repetition_penalty=1.5, do_sample=True, temperature=0.7)
    assert says(unaware, spec) == [False]
    assert not lr.verify(unaware, spec).holds
    assert says(lr.repair(model, spec, norm="l2").model, spec) == [True]
    model.generation_config.no_repeat_ngram_size = 2
    with pytest.raises(lr.RepairError, match=r"Target 0.*no_repeat_ngram_size"):
        lr.repair(model, spec, norm="l2")


def test_nothing_is_claimed_that_generate_does_not_say(monkeypatch):
    model, spec = language.model("gpt2"), edits()
    repaired = lr.repair(model, spec, norm="l2").model
    repaired.generation_config.suppress_tokens = [spec.target_tokens[1][2]]
    report = lr.verify(repaired, spec)
    assert (report.failing, report.positions, report.counterexamples) == ((1,), ((1, 2),), ["A river"])
    monkeypatch.setattr(type(model), "generate", lambda self, input_ids, **options: input_ids)
    assert lr.repair(model, spec, norm="l2").status is lr.Status.UNKNOWN


def test_evaluate_counts_whole_completions():
    model, spec = language.model("gpt2"), edits()
    repaired = lr.repair(model, spec.take([0, 1]), norm="l2").model
    efficacy = lr.evaluate(model, repaired, repair_set=spec).efficacy
    assert (efficacy.count, efficacy.total) == (sum(says(repaired, spec)), 3) == (2, 3)
    assert lr.verify(repaired, spec).failing == (2,)


@pytest.mark.parametrize(
    ("prompts", "targets", "message"),
    [
        (["A", "The"], [" is"], "1 targets for 2 prompts"),
        ([], [], "empty"),
        (["A"], [""], "Target 0 is empty"),
        ([""], [" is"], "Prompt 0 is empty"),
        (["A"], [3], "list of strings"),
        (["A"], [" Zürich"], "no token for"),
        (["A"], [" is</s> hot"], "generate stops"),
        (["A river " * 20], [" is"], "the model takes 32"),
    ],
)
def test_bad_completions_are_refused(prompts, targets, message):
    with pytest.raises(lr.RepairError, match=message):
        lr.repair(language.model("gpt2"), lr.Completions(prompts, targets, language.tokenizer("gpt2")))


def test_other_models_are_refused():
    with pytest.raises(lr.RepairError, match="AutoModelForCausalLM"):
        lr.verify(language.model("gpt2").transformer, edits())
