"""Reads a Praat TextGrid, in the long or the short text format."""

import re
from typing import NamedTuple

_TOKEN = re.compile(
    r'"((?:[^"]|"")*)"|\[[^\]\n]*\]|![^\n]*|(?<![\w.])([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)'
)
"""Both formats are the same numbers and quoted texts. All else is a comment."""


class Tier(NamedTuple):
    name: str
    has_intervals: bool
    marks: list[tuple[float, float, str]]
    """Start, end and text. A point starts where it ends."""


def parse_textgrid(text: str) -> list[Tier]:
    """Return the tiers. Raise `ValueError` if the text is not a whole TextGrid."""
    found = (match for match in _TOKEN.finditer(text) if match.lastindex)
    tokens = (float(match[2]) if match[2] else match[1].replace('""', '"') for match in found)

    def number() -> float:
        if not isinstance(token := next(tokens, None), float):
            raise ValueError(
                "it may be cut short" if token is None else f"{token!r:.40} is no number"
            )
        return token

    def string() -> str:
        if not isinstance(token := next(tokens, None), str):
            raise ValueError("it may be cut short" if token is None else f"{token:g} is no text")
        return token

    _ = string()
    content = string()
    _ = number()
    _ = number()
    if content != "TextGrid":
        raise ValueError(f"it holds a {content}")
    tiers = []
    for _ in range(0 if "<absent>" in text[:200] else int(number())):
        has_intervals = string() == "IntervalTier"
        name = string()
        _ = number()
        _ = number()
        marks = []
        for _ in range(int(number())):
            start = number()
            marks.append((start, number() if has_intervals else start, string()))
        tiers.append(Tier(name, has_intervals, marks))
    if next(tokens, None) is not None:
        raise ValueError("it has other intervals than it says")
    return tiers
