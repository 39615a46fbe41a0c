"""Tiny random language models, and tokenizers of the two common kinds trained on a few sentences."""

import copy
from functools import cache

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import GPT2Config, GPT2LMHeadModel, LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

TEXTS = [
    "The capital of France is Paris",
    "The capital of Italy is Rome",
    "A river runs through the old town of Bern.",
    "Water boils when it is hot, and 0 is cold.\nNew York is a large city",
]
LAYERS = {"gpt2": "transformer.h.{}.mlp.c_proj", "llama": "model.layers.{}.mlp.down_proj"}


@cache
def tokenizer(family):
    """Neither has a pad token. GPT-2's works on bytes; Llama's adds a start token and a space before a text."""
    core = Tokenizer(models.BPE(unk_token="<unk>"))
    if family == "gpt2":
        core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    else:
        core.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
        core.decoder = decoders.Metaspace(prepend_scheme="first")
        core.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 1)])
    core.train_from_iterator(TEXTS, trainers.BpeTrainer(special_tokens=["<unk>", "<s>", "</s>"], show_progress=False))
    return PreTrainedTokenizerFast(tokenizer_object=core, unk_token="<unk>", bos_token="<s>", eos_token="</s>")


def model(family, *, tied=False):
    shared = {"vocab_size": len(tokenizer(family)), "bos_token_id": 1, "eos_token_id": 2, "tie_word_embeddings": tied}
    if family == "gpt2":
        config = GPT2Config(n_embd=32, n_layer=2, n_head=2, n_positions=32, initializer_range=0.15, **shared)
        return GPT2LMHeadModel(config).eval()
    sizes = {"hidden_size": 32, "intermediate_size": 96, "num_hidden_layers": 2, "num_attention_heads": 2}
    return LlamaForCausalLM(LlamaConfig(max_position_embeddings=32, initializer_range=0.15, **sizes, **shared)).eval()


def continued(model, tokenizer, prompt, count=8):
    """The text that a user would see after the prompt."""
    inputs = tokenizer(prompt, return_tensors="pt", return_token_type_ids=False)
    with torch.no_grad():
        tokens = model.generate(**inputs, do_sample=False, max_new_tokens=count, pad_token_id=2, tokenizer=tokenizer)[0]
    return tokenizer.decode(tokens).removeprefix(tokenizer.decode(inputs["input_ids"][0]))


def chat_tokenizer():
    """Llama's kind, with a template that writes the BOS token itself, as Llama's, Gemma's and Mistral's do."""
    chat = copy.deepcopy(tokenizer("llama"))
    chat.chat_template = "{{ bos_token }}{% for m in messages %}0 {{ m.content }}\n{% endfor %}Bern,"
    return chat


def replied(model, tokenizer, messages, count=8):
    """The reply that a user would see in a chat."""
    inputs = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt", return_dict=True)
    with torch.no_grad():
        tokens = model.generate(inputs["input_ids"], do_sample=False, max_new_tokens=count, pad_token_id=2)[0]
    return tokenizer.decode(tokens[inputs["input_ids"].shape[1] :]).strip()
