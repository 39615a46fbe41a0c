"""Prompts for a language model: bare texts, or conversations for its tokenizer's chat template."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from ..errors import RepairError

Conversation: TypeAlias = Sequence[Mapping[str, Any]]
"""Messages, each with a `role` and a `content`, as `apply_chat_template` takes them."""
Prompt: TypeAlias = str | Conversation

_MARK = "0mark0"  # This stands for a message, to show which text a template puts around it.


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
    except Exception as error:  # A template is a program, and raises what its author chose.
        raise RepairError(f"The chat template fails on {shown(prompt)!r} ({error}). Check its messages.") from error


def template_text(tokenizer: Any) -> str:
    """The chat template around one message of the user's. It is empty if there is no usable template."""
    try:
        return rendered(as_conversation(_MARK), tokenizer)
    except RepairError:
        return ""


def template_ending(tokenizer: Any) -> str | None:
    """What the chat template puts between a user's message and the reply. None if there is no usable template."""
    return text.rpartition(_MARK)[2].strip() if (text := template_text(tokenizer)) else None


def with_last_message(prompt: Prompt, change: Callable[[str], str]) -> Prompt:
    """A bare prompt after this change to its text, or a conversation after this change to the user's last text."""
    if isinstance(prompt, str):
        return change(prompt)
    texts = [i for i, each in enumerate(prompt) if each["role"] == "user" and isinstance(each.get("content"), str)]
    return [{**m, "content": change(m["content"])} if i in texts[-1:] else m for i, m in enumerate(prompt)]
