"""Text for a terminal, of which some is the user's own."""

import sys
from typing import TextIO


def printable(text: str, stream: TextIO) -> str:
    """`text` without control characters, and without letters that the stream's encoding lacks."""
    text = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


def show(*paragraphs: str) -> None:
    print(printable("\n\n".join(filter(None, paragraphs)), sys.stdout), flush=True)
