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
_RAVEN_TIMES = ["begin_time_(s)", "end_time_(s)"]
_RAVEN_MEASURES = re.compile(r"^(selection|view|channel)$|^(begin|end)_|\(.+\)$")
_RAVEN_LABELS = ("annotation", "label", "class", "type", "sound", "call_type", "species", "tags")
_Mark = tuple[str, float, float, str]
"""The place in the file, the start, the end and the text."""


class Event(NamedTuple):
    """A labelled interval of a recording, in seconds."""

    start: float
    end: float
    text: str
    """The label, in lower case."""

    @property
    def kind(self) -> str:
        """Return the text without any number at its end."""
        return re.sub(r"[\s_#-]*\d+$", "", self.text) or self.text


def read_events(path: Path, wanted: Sequence[str] = (), strict: bool = True) -> list[Event]:
    """Return the distinct events of a file of marks, in order of time.

    `wanted` are the texts that mean a cough, if the user has named them.
    """
    read_start(path, _MOST_BYTES)
    text = re.sub("\r\n?", "\n", read_text(path))
    if "ooTextFile" in text[:100]:
        found = _textgrid(path, text, wanted, strict)
    elif "begin time (s)" in text.lstrip().partition("\n")[0].casefold():
        found = _raven(path, text)
    else:
        found = _audacity(path, text)
    for place, start, end, _ in found:
        if not (start >= -END_TOLERANCE and max(start, 0) < end):
            raise InputError(
                f"{path}, {place}: {start:g} to {end:g} s is not a stretch of the recording"
            )
    return sorted(
        {Event(max(start, 0), end, name.strip().casefold()) for _, start, end, name in found}
    )


def has_marks(file: str) -> bool:
    """Return whether a file can be read, and marks a cough or a sound without a name."""
    try:
        return any(
            event.kind in ("", "cough") or event.text.isdecimal()
            for event in read_events(Path(file))
        )
    except InputError:
        return False


def within(events: Sequence[Event], start: float, end: float) -> Array:
    """Return events x (start, end), cut to a clip and counted from its start."""
    spans = np.array([event[:2] for event in events]).reshape(-1, 2).clip(start, end) - start
    return np.unique(spans[spans[:, 0] < spans[:, 1]], axis=0)


def audacity_text(spans: Array) -> str:
    """Return (start, end) spans as the text of an Audacity label file."""
    return "".join(f"{start:.6f}\t{end:.6f}\tcough\n" for start, end in spans)


def _audacity(path: Path, text: str) -> list[_Mark]:
    found = []
    for number, line in enumerate(text.splitlines(), 1):
        # A line that begins with a backslash gives the frequencies of the label above it.
        if not line.strip() or line.startswith("\\"):
            continue
        first, second, name = [*line.split(None, 2), "", ""][:3]
        start = parse_number(first)
        end = parse_number(second)
        if start is None or end is None:
            raise InputError(
                f"{path}, line {number}: expected a start and an end in seconds, got {line!r:.80}"
            )
        found.append((f"line {number}", start, end, name))
    return found


def _textgrid(path: Path, text: str, wanted: Sequence[str], strict: bool) -> list[_Mark]:
    """Return the intervals that have text, in every interval tier."""
    try:
        tiers = parse_textgrid(text)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path} is not a valid TextGrid: {error}") from None
    if not any(tier.has_intervals for tier in tiers):
        raise InputError(f"{path} has no interval tier")
    marks = [
        (tier.has_intervals, (f"tier {tier.name}", *mark)) for tier in tiers for mark in tier.marks
    ]
    intervals = [mark for is_interval, mark in marks if is_interval and mark[3].strip()]
    for point in (mark for is_interval, mark in marks if strict and not is_interval):
        if _may_be_a_cough_of_its_own(point, intervals, wanted):
            raise InputError(
                f"{path}, {point[0]}: the point at {point[1]:g} s may mark a cough, but has no "
                "length. Mark coughs as intervals, or name them with data.event_labels="
            )
    return intervals


def _may_be_a_cough_of_its_own(point: _Mark, intervals: list[_Mark], wanted: Sequence[str]) -> bool:
    """Return False for a point inside a marked cough, and for one that marks something else."""

    def says_cough(*texts: str) -> bool:
        return any(
            word.casefold() in text.casefold() for word in wanted or ["cough"] for text in texts
        )

    tier, time, _, text = point
    around = [(place, said) for place, start, end, said in intervals if start <= time <= end]
    if says_cough(text):
        return not any(says_cough(*names) for names in around)
    coughs_are_named = bool(wanted) or any(says_cough(mark[0], mark[3]) for mark in intervals)
    return not around and (says_cough(tier) or not coughs_are_named)


def _raven(path: Path, text: str) -> list[_Mark]:
    """Return the selections of a Raven table of one recording."""
    table = (
        read_table(path, _RAVEN_TIMES)
        if "\n" in text.strip()
        else pd.DataFrame(columns=_RAVEN_TIMES)
    )
    if any(table[name].nunique() > 1 for name in ("begin_file", "begin_path") if name in table):
        raise InputError(f"{path} marks several recordings. Save one table for each.")
    own = [name for name in table if not _RAVEN_MEASURES.search(name) and any(table[name])]
    names = [name for name in own if name in _RAVEN_LABELS] or own
    if len(names) > 1:
        raise InputError(
            f"{path}: {' or '.join(names)} could name the sound. Call only that column Annotation."
        )
    found = []
    for row, cells in table.iterrows():
        start, end = (parse_number(cells[name]) for name in _RAVEN_TIMES)
        offset = parse_number(cells.get("file_offset_(s)", cells[_RAVEN_TIMES[0]]))
        if start is None or end is None or offset is None:
            raise InputError(f"{path}, row {row}: the times are not numbers")
        found.append(
            (f"row {row}", offset, round(end + offset - start, 9), cells[names[0]] if names else "")
        )
    return found
