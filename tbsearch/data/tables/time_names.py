"""What a column's name says about the times in it, and those times in seconds.

A column's *role* is which time of a clip it holds: `start`, `end` or `duration`. There are two
more. An `offset` is the start in some tools and the end in others. A `file offset` is the start
within one file, in a table of the program Raven whose other times run through several files.
"""

import re
from functools import cache

import numpy as np
import pandas as pd

from tbsearch.data.tables.table import parse_number

_ROLES = {
    **dict.fromkeys(["start", "begin", "beg", "onset", "tmin", "xmin"], "start"),
    **dict.fromkeys(["end", "stop", "finish", "tmax", "xmax"], "end"),
    **dict.fromkeys(["duration", "dur"], "duration"),
    "offset": "offset",
}
"""The role that each of these words gives a column."""
_HINTS = {
    "from": "start",
    "t0": "start",
    "to": "end",
    "t1": "end",
    "t2": "end",
    "length": "duration",
}
"""Words that suggest a role, but have too many other meanings to be relied on. Such a column is
used only if a key such as `data.start` names it."""
_CONVENTIONS = {
    "segment_begin": "start",  # Kaldi, with -1 for the end of the recording.
    "segment_end": "end",
    "file_offset_(s)": "file offset",  # Raven, where a table covers several files.
    "delta_time_(s)": "duration",
}
"""The role of whole headers that certain tools write."""
_UNITS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "ss"], 1.0),
    **dict.fromkeys(["ms", "msec", "msecs", "millis", "millisecond", "milliseconds"], 0.001),
    **dict.fromkeys(["min", "mins", "minutes"], 60.0),
    "us": 1e-6,
}
"""The seconds in each unit."""
_FILLERS = {"time", "t", "in", "hh", "mm", *_UNITS}
"""Words that do not change a name's role, as in `start_time_in_ms`."""
_COUNTS = {"samp", "sample", "samples", "frame", "frames", "idx", "index", "pal", "ntsc"}
"""Words that show that a column counts samples or frames. PAL and NTSC are video frame rates."""
_OF_AUDIO = {
    *("cough", "clip", "segment", "seg", "event", "audio", "sound", "selection", "label", "trim"),
    *("crop", "window", "region", "file", "pos", "position", "point", "mark", *_COUNTS, *_FILLERS),
}
"""Words that may stand beside a role's word in the name of a clip's time, as in `cough_start`."""
_OTHER_THINGS = re.compile(
    r"^original_|(?<![a-z])(day|date|week|month|year|clock|freq|hz|sympt|treat|age|utc|dc|stay)"
)
"""Finds the names of columns that were set aside, or that are not about a time in the audio."""
_WORD = "|".join(sorted({*_ROLES, *_OF_AUDIO}, key=lambda word: (-len(word), word)))
"""A pattern for any known word, which tries the longest first."""
_LATEST_SECONDS = 1e9
"""A larger number is a timestamp or an id, and not a time in a recording."""
CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
"""A time such as 1:02.5 or 0:01:02.5. Its groups are any hours, the minutes and the seconds."""


def role_of(name: str) -> str | None:
    """Return the role of a column whose name is usual, and otherwise None.

    A name is usual if it is in `_CONVENTIONS`, or is one word of `_ROLES` with any `_FILLERS`.
    """
    if name in _CONVENTIONS:
        return _CONVENTIONS[name]
    words = [word for word in _words(name) if word not in _FILLERS]
    return _ROLES.get(words[0]) if len(words) == 1 else None


def likely_role(cells: pd.Series) -> str | None:
    """Return the role that a column of numbers seems to have, under a name that is not usual.

    Such a column is not used unasked. The result serves to ask the user about it.
    """
    name = str(cells.name)
    words = set(_words(name))
    role_words = sorted(words & {*_ROLES, *_HINTS})
    if not role_words or _OTHER_THINGS.search(name):
        return None
    seconds = seconds_in(cells).dropna()
    if seconds.empty or seconds.max() > _LATEST_SECONDS:
        return None
    role_word = role_words[0]
    is_about_audio = (words - set(role_words)) <= _OF_AUDIO
    # If the name has unrelated words too, it takes stronger evidence: a word of `_ROLES` and not a
    # mere hint, and values with fractions, as times in seconds have.
    if not is_about_audio and (role_word not in _ROLES or are_whole(seconds)):
        return None
    role = (_ROLES | _HINTS)[role_word]
    # The user is asked about an offset as a possible start, since there is no key for offsets.
    return "start" if role == "offset" else role


def unit_of(name: str) -> float | None:
    """Return the seconds in the unit that a name states, or None if it states no unit."""
    return next((_UNITS[word] for word in _words(name) if word in _UNITS), None)


def counts_samples(name: str) -> bool:
    return not _COUNTS.isdisjoint(_words(name))


def are_whole(seconds: pd.Series) -> bool:
    """Return whether all values are whole numbers, apart from gaps."""
    return bool((seconds.dropna() % 1 == 0).all())


def seconds_in(cells: pd.Series) -> pd.Series:
    """Return a column's times in seconds. A cell that holds none is NaN."""
    column_unit = unit_of(str(cells.name)) or 1.0

    def parse(text: str) -> float:
        if clock := CLOCK.fullmatch(text):
            # `CLOCK` admits only numbers, so `or 0` merely rules out None for the type checker.
            hours = parse_number(clock[1] or "0") or 0
            minutes = parse_number(clock[2]) or 0
            seconds = parse_number(clock[3]) or 0
            return 3600 * hours + 60 * minutes + seconds
        unit = column_unit
        last_word = re.search("[a-z]+$", text)
        if last_word and last_word[0] in _UNITS:  # The cell names its unit, as in "250 ms".
            unit = _UNITS[last_word[0]]
            text = text.removesuffix(last_word[0])
        value = parse_number(text.strip())
        return np.nan if value is None else value * unit

    seconds = cells.map({text: parse(text) for text in set(cells)}).astype(float)
    if cells.name == "segment_end":  # Kaldi writes -1 for the end of the recording.
        return seconds.replace(-1, np.inf)
    return seconds


@cache
def _words(name: str) -> list[str]:
    """Return a name's words. Headers lose their case, so `coughstart` is split too."""
    words: list[str] = []
    # A word is a run of letters with at most one digit after it, as in `t0`.
    for word in re.findall(r"[a-z]+\d?", name):
        # "send" is a word in itself, and not the unit "s" followed by "end".
        # A run that consists wholly of up to four known words is split into them.
        if re.fullmatch(f"(?!send)({_WORD}){{1,4}}", word):
            words += re.findall(_WORD, word)
        else:
            words.append(word)
    return words
