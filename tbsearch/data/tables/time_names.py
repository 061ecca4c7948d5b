"""What a column's name says about the times in it, and those times in seconds."""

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
_HINTS = {
    "from": "start",
    "t0": "start",
    "to": "end",
    "t1": "end",
    "t2": "end",
    "length": "duration",
}
"""Words that have too many other meanings to be read unasked."""
_CONVENTIONS = {
    "segment_begin": "start",  # Kaldi, with -1 for the end of the recording.
    "segment_end": "end",
    "file_offset_(s)": "file offset",  # Raven, where a table covers several files.
    "delta_time_(s)": "duration",
}
_UNITS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "ss"], 1.0),
    **dict.fromkeys(["ms", "msec", "msecs", "millis", "millisecond", "milliseconds"], 0.001),
    **dict.fromkeys(["min", "mins", "minutes"], 60.0),
    "us": 1e-6,
}
_FILLERS = {"time", "t", "in", "hh", "mm", *_UNITS}
_COUNTS = {"samp", "sample", "samples", "frame", "frames", "idx", "index", "pal", "ntsc"}
_OF_AUDIO = {
    *("cough", "clip", "segment", "seg", "event", "audio", "sound", "selection", "label", "trim"),
    *("crop", "window", "region", "file", "pos", "position", "point", "mark", *_COUNTS, *_FILLERS),
}
_OTHER_THINGS = re.compile(
    r"^original_|(?<![a-z])(day|date|week|month|year|clock|freq|hz|sympt|treat|age|utc|dc|stay)"
)
_WORD = "|".join(sorted({*_ROLES, *_OF_AUDIO}, key=lambda word: (-len(word), word)))
CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")


def role_of(name: str) -> str | None:
    """Return `start`, `end`, `duration`, `offset` or `file offset` for a name that is usual."""
    words = [word for word in _words(name) if word not in _FILLERS]
    return _CONVENTIONS.get(name) or (_ROLES.get(words[0]) if len(words) == 1 else None)


def likely_role(cells: pd.Series) -> str | None:
    """Return the role that a column of numbers seems to have, under a name of the user's own."""
    words = set(_words(name := str(cells.name)))
    marks = sorted(words & {*_ROLES, *_HINTS})
    if not marks or _OTHER_THINGS.search(name):
        return None
    if (seconds := seconds_in(cells).dropna()).empty or seconds.max() > 1e9:
        return None
    of_audio = words - set(marks) <= _OF_AUDIO
    if not (of_audio or (marks[0] in _ROLES and not are_whole(seconds))):
        return None
    return (_ROLES | _HINTS)[marks[0]].replace("offset", "start")


def unit_of(name: str) -> float | None:
    """Return the seconds in the unit that a name states."""
    return next((_UNITS[word] for word in _words(name) if word in _UNITS), None)


def counts_samples(name: str) -> bool:
    return not _COUNTS.isdisjoint(_words(name))


def are_whole(seconds: pd.Series) -> bool:
    return bool((seconds.dropna() % 1 == 0).all())


def seconds_in(cells: pd.Series) -> pd.Series:
    """Return a column's times in seconds. A cell that holds none is NaN."""
    unit = unit_of(str(cells.name)) or 1.0

    def parse(text: str) -> float:
        if clock := CLOCK.fullmatch(text):
            hours, minutes, seconds = (parse_number(part or "0") or 0 for part in clock.groups())
            return 3600 * hours + 60 * minutes + seconds
        own = next((word for word in re.findall("[a-z]+$", text) if word in _UNITS), "")
        value = parse_number(text.removesuffix(own).strip())
        return np.nan if value is None else value * _UNITS.get(own, unit)

    seconds = cells.map({text: parse(text) for text in set(cells)}).astype(float)
    return seconds.replace(-1, np.inf) if cells.name == "segment_end" else seconds


@cache
def _words(name: str) -> list[str]:
    """Return a name's words. Headers lose their case, so `coughstart` is split too."""
    return [
        part
        for word in re.findall(r"[a-z]+\d?", name)
        for part in (
            re.findall(_WORD, word) if re.fullmatch(f"(?!send)({_WORD}){{1,4}}", word) else [word]
        )
    ]
