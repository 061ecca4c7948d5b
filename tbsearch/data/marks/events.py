"""Where the coughs are in a recording: Audacity labels, a Praat TextGrid or a Raven table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbsearch.base.files import read_start, read_text
from tbsearch.data.audio.clips import END_TOLERANCE
from tbsearch.data.marks.textgrid import parse_textgrid
from tbsearch.data.tables.table import parse_number, read_table
from tbsearch.errors import InputError
from trainables.examples import Array

_MOST_BYTES = 10**8
"""The largest file of marks that is read."""
_RAVEN_TIMES = ["begin_time_(s)", "end_time_(s)"]
"""The headers of a selection's start and end, as `read_table` spells them."""
_RAVEN_MEASURES = re.compile(r"^(selection|view|channel)$|^(begin|end)_|\(.+\)$")
"""Matches the headers of the columns that Raven fills in itself, which cannot name a sound."""
_RAVEN_LABELS = ("annotation", "label", "class", "type", "sound", "call_type", "species", "tags")
"""The usual headers of the column in which a person has named each sound."""
_NUMBER_AT_END = re.compile(r"[\s_#-]*\d+$")
"""Matches the numbering of a label, as in "cough 2" or "cough_#2"."""


class _Mark(NamedTuple):
    """An interval or a point as its file has it, before any check."""

    place: str
    """Its line, row or tier, as a message names it."""
    start: float
    end: float
    text: str


class Event(NamedTuple):
    """A labelled interval of a recording, in seconds."""

    start: float
    end: float
    text: str
    """The label, in lower case."""

    @property
    def kind(self) -> str:
        """The text without any number at its end. A text that is only a number stays whole."""
        return _NUMBER_AT_END.sub("", self.text) or self.text


def read_events(path: Path, wanted: Sequence[str] = (), strict: bool = True) -> list[Event]:
    """Return the distinct events of a file of marks, in order of time.

    Events of every text are returned. `wanted` are the texts that mean a cough, if the user has
    named them, and `strict` is the key `data.strict`. Both matter only for points in a TextGrid.
    """
    read_start(path, _MOST_BYTES)  # This refuses a file that is too large.
    text = re.sub("\r\n?", "\n", read_text(path))
    first_line = text.lstrip().partition("\n")[0]
    # Praat begins its text files with this file type.
    if "ooTextFile" in text[:100]:
        marks = _textgrid(path, text, wanted, strict)
    elif "begin time (s)" in first_line.casefold():
        marks = _raven(path, text)
    else:
        marks = _audacity(path, text)
    for place, start, end, _ in marks:
        # Editors round times, so a start slightly before 0 is accepted, and is moved to 0 below.
        if not (start >= -END_TOLERANCE and max(start, 0) < end):
            raise InputError(
                f"{path}, {place}: {start:g} to {end:g} s is not a stretch of the recording"
            )
    events = {Event(max(mark.start, 0), mark.end, mark.text.strip().casefold()) for mark in marks}
    return sorted(events)


def has_marks(file: str) -> bool:
    """Return whether a file can be read, and marks a cough or a sound without a name.

    Such a mark in a negative row shows that a manifest's labels are diagnoses, and do not say
    whether there is a cough.
    """
    try:
        return any(
            event.kind in ("", "cough") or event.text.isdecimal()
            for event in read_events(Path(file))
        )
    except InputError:
        return False


def within(events: Sequence[Event], start: float, end: float) -> Array:
    """Return the events' parts between `start` and `end`, as rows of (start, end).

    The results are in seconds from `start`, sorted, and without repeats.
    """
    spans = np.array([(event.start, event.end) for event in events]).reshape(-1, 2)
    spans = spans.clip(start, end) - start
    has_length = spans[:, 0] < spans[:, 1]
    return np.unique(spans[has_length], axis=0)


def audacity_text(spans: Array) -> str:
    """Return (start, end) spans as the text of an Audacity label file."""
    return "".join(f"{start:.6f}\t{end:.6f}\tcough\n" for start, end in spans)


def _audacity(path: Path, text: str) -> list[_Mark]:
    """Return the labels of an Audacity file, whose lines have a start, an end and any text."""
    marks = []
    for number, line in enumerate(text.splitlines(), 1):
        # A line that begins with a backslash gives the frequencies of the label above it.
        if not line.strip() or line.startswith("\\"):
            continue
        fields = line.split(maxsplit=2)
        start = parse_number(fields[0])
        end = parse_number(fields[1]) if len(fields) > 1 else None
        label = fields[2] if len(fields) > 2 else ""
        if start is None or end is None:
            raise InputError(
                f"{path}, line {number}: expected a start and an end in seconds, got {line!r:.80}"
            )
        marks.append(_Mark(f"line {number}", start, end, label))
    return marks


def _textgrid(path: Path, text: str, wanted: Sequence[str], strict: bool) -> list[_Mark]:
    """Return the intervals that have text, in every interval tier.

    A point has no length, and cannot be trained on. If `strict`, a point that may be a cough is
    refused, so that the cough is not silently taken for background.
    """
    try:
        tiers = parse_textgrid(text)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path} is not a valid TextGrid: {error}") from None
    if not any(tier.has_intervals for tier in tiers):
        raise InputError(f"{path} has no interval tier")
    intervals: list[_Mark] = []
    points: list[_Mark] = []
    for tier in tiers:
        marks = [_Mark(f"tier {tier.name}", *mark) for mark in tier.marks]
        if tier.has_intervals:
            intervals += [mark for mark in marks if mark.text.strip()]
        else:
            points += marks
    if not strict:
        return intervals
    for point in points:
        if _may_be_a_separate_cough(point, intervals, wanted):
            raise InputError(
                f"{path}, {point.place}: the point at {point.start:g} s may mark a cough, but has "
                "no length. Mark coughs as intervals, or name them with data.event_labels="
            )
    return intervals


def _may_be_a_separate_cough(point: _Mark, intervals: list[_Mark], wanted: Sequence[str]) -> bool:
    """Return whether a point may mark a cough that none of the `intervals` marks."""
    cough_words = [word.casefold() for word in wanted or ["cough"]]

    def says_cough(text: str) -> bool:
        return any(word in text.casefold() for word in cough_words)

    def is_cough(interval: _Mark) -> bool:
        # In a TextGrid, a mark's `place` holds the name of its tier.
        return says_cough(interval.place) or says_cough(interval.text)

    around = [interval for interval in intervals if interval.start <= point.start <= interval.end]
    if says_cough(point.text):
        return not any(map(is_cough, around))
    # The point's text does not say cough. Inside any interval, it is taken for a detail of that
    # interval. Outside, it may be a cough if its tier is named so, or if nothing is called a cough.
    coughs_are_named = bool(wanted) or any(map(is_cough, intervals))
    return not around and (says_cough(point.place) or not coughs_are_named)


def _raven(path: Path, text: str) -> list[_Mark]:
    """Return the selections of a Raven table of one recording."""
    # `read_table` refuses a header without rows, but here that is a recording without a cough.
    has_rows = "\n" in text.strip()
    table = read_table(path, _RAVEN_TIMES) if has_rows else pd.DataFrame(columns=_RAVEN_TIMES)
    if any(table[name].nunique() > 1 for name in ("begin_file", "begin_path") if name in table):
        raise InputError(f"{path} marks several recordings. Save one table for each.")
    annotations = [name for name in table if not _RAVEN_MEASURES.search(name) and any(table[name])]
    # The label is in a column of a usual name or, failing that, in any that a person has filled.
    label_columns = [name for name in annotations if name in _RAVEN_LABELS] or annotations
    if len(label_columns) > 1:
        raise InputError(
            f"{path}: {' or '.join(label_columns)} could name the sound. Call only that column "
            "Annotation."
        )
    start_column, end_column = _RAVEN_TIMES
    marks = []
    for row, cells in table.iterrows():
        start = parse_number(cells[start_column])
        end = parse_number(cells[end_column])
        # If Raven had several files open, only the offset counts from this file's start.
        offset = parse_number(cells.get("file_offset_(s)", cells[start_column]))
        if start is None or end is None or offset is None:
            raise InputError(f"{path}, row {row}: the times are not numbers")
        label = cells[label_columns[0]] if label_columns else ""
        # The end moves as far as the start did. Rounding removes the float error of that sum.
        marks.append(_Mark(f"row {row}", offset, round(end + offset - start, 9), label))
    return marks
