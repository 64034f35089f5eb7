"""Text that knows which of its parts are formulas, so that LaTeX and HTML can set them as such.

A plain string is never taken for one. That is how a user's title stays text.
"""

from typing import Self


class Marked(str):
    """Plain text and formulas in turn, such as `Marked("with ", "eps^2 = 1e-8")`."""

    parts: tuple[str, ...]

    def __new__(cls, *parts: str) -> Self:  # noqa: D102
        text = super().__new__(cls, "".join(parts))
        text.parts = parts
        return text


def marked(own: str) -> Marked:
    """Our own text, never a user's, with its formulas between dollar signs."""
    return own if isinstance(own, Marked) else Marked(*own.split("$"))


def parts_of(text: str) -> tuple[str, ...]:
    """Plain text and formulas in turn."""
    return text.parts if isinstance(text, Marked) else (text,)


def joined(*texts: str) -> Marked:
    """The texts one after the other, each keeping its formulas."""
    parts = [""]
    for first, *rest in map(parts_of, texts):
        parts[-1] += first
        parts += rest if len(rest) % 2 == 0 else [*rest, ""]
    return Marked(*parts)
