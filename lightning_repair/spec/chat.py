"""Prompts for a language model: bare texts, or conversations for its tokenizer's chat template."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from ..errors import RepairError

Conversation: TypeAlias = Sequence[Mapping[str, Any]]
"""Messages, each with a `role` and a `content`, as `apply_chat_template` takes them."""
Prompt: TypeAlias = str | Conversation

_MARK = "0mark0"  # a message's content that shows which text a template puts around it


def is_conversation(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(message, Mapping) and "role" in message for message in value)
    )


def as_conversation(prompt: Prompt) -> Conversation:
    return [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt


def shown(prompt: Prompt) -> str:
    """A prompt as messages and reports print it."""
    return prompt if isinstance(prompt, str) else "\n".join(f"{m['role']}: {m.get('content')}" for m in prompt)


def rendered(prompt: Prompt, tokenizer: Any) -> str:
    """The text that the model continues. A conversation that ends with the assistant's message continues that one."""
    if isinstance(prompt, str):
        return prompt
    if not getattr(tokenizer, "chat_template", None):
        raise RepairError("The prompts are for a chat, but the tokenizer has no chat template. Give bare prompts.")
    ending = "continue_final_message" if prompt[-1]["role"] == "assistant" else "add_generation_prompt"
    try:
        return tokenizer.apply_chat_template(list(prompt), tokenize=False, **{ending: True})
    except Exception as error:  # a template is a program, and raises what its author chose
        raise RepairError(f"The chat template fails on {shown(prompt)!r} ({error}). Check its messages.") from error


def template_ending(tokenizer: Any) -> str | None:
    """What the chat template puts between a user's message and the reply. None if there is no usable template."""
    try:
        return rendered(as_conversation(_MARK), tokenizer).rpartition(_MARK)[2].strip()
    except RepairError:
        return None


def with_prefix(prefix: str, prompt: Prompt) -> Prompt:
    """In a conversation, the prefix goes before the user's last message."""
    if isinstance(prompt, str):
        return prefix + prompt
    last = max((index for index, message in enumerate(prompt) if message["role"] == "user"), default=0)
    if not isinstance(content := prompt[last].get("content"), str):
        raise RepairError(f"A prefix cannot go before a message that holds a {type(content).__name__}. Give text.")
    return [*prompt[:last], {**prompt[last], "content": prefix + content}, *prompt[last + 1 :]]
