"""Reads a Praat TextGrid, in the long or the short text format."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r'"((?:[^"]|"")*)"'  # Group 1: a quoted text, in which a quotation mark is doubled.
    r"|\[[^\]\n]*\]"  # An index in brackets, which is skipped.
    r"|![^\n]*"  # A comment, which is skipped.
    r"|(?<![\w.])([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"  # Group 2: a number.
)
"""The long and the short format hold the same numbers and quoted texts. The rest is ignored."""


class Tier(NamedTuple):
    """One named track of a TextGrid. It holds either intervals or points."""

    name: str
    has_intervals: bool
    marks: list[tuple[float, float, str]]
    """Start, end and text. A point starts where it ends."""


def parse_textgrid(text: str) -> list[Tier]:
    """Return the tiers. Raise `ValueError` if the text is not a whole TextGrid."""
    tokens = _tokens(text)
    _next_string(tokens)  # The file type.
    object_class = _next_string(tokens)
    _skip_time_range(tokens)
    if object_class != "TextGrid":
        raise ValueError(f"it holds a {object_class}")
    # A grid without tiers says `<absent>` in its header, and then gives no number of tiers.
    tier_count = 0 if "<absent>" in text[:200] else int(_next_number(tokens))
    tiers = [_next_tier(tokens) for _ in range(tier_count)]
    # Tokens are left over if the file holds more tiers or marks than its counts state.
    if next(tokens, None) is not None:
        raise ValueError("it has other intervals than it says")
    return tiers


def _tokens(text: str) -> Iterator[float | str]:
    """Yield the numbers and the quoted texts, in order."""
    for match in _TOKEN.finditer(text):
        quoted, number = match.groups()
        if number is not None:
            yield float(number)
        elif quoted is not None:
            yield quoted.replace('""', '"')


def _next_tier(tokens: Iterator[float | str]) -> Tier:
    has_intervals = _next_string(tokens) == "IntervalTier"
    name = _next_string(tokens)
    _skip_time_range(tokens)
    mark_count = int(_next_number(tokens))
    marks = []
    for _ in range(mark_count):
        start = _next_number(tokens)
        end = _next_number(tokens) if has_intervals else start
        marks.append((start, end, _next_string(tokens)))
    return Tier(name, has_intervals, marks)


def _skip_time_range(tokens: Iterator[float | str]) -> None:
    """Read past the start and the end of the whole grid, or of a tier."""
    _next_number(tokens)
    _next_number(tokens)


def _next_token(tokens: Iterator[float | str]) -> float | str:
    token = next(tokens, None)
    if token is None:
        raise ValueError("it may be cut short")
    return token


def _next_number(tokens: Iterator[float | str]) -> float:
    token = _next_token(tokens)
    if not isinstance(token, float):
        raise ValueError(f"{token!r:.40} is no number")
    return token


def _next_string(tokens: Iterator[float | str]) -> str:
    token = _next_token(tokens)
    if not isinstance(token, str):
        raise ValueError(f"{token:g} is no text")
    return token
