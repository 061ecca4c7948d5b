"""Notices clips whose length suggests that they were not cut, or were cut in the wrong unit."""

import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.errors import pluralize

_TIMES_THE_MEDIAN = 30
"""A clip is warned of if it is over this many times longer, or shorter, than the median clip."""
_SHORTEST_SOUND = 0.05
"""A median length below this, in seconds, is warned of. A cough lasts several times as long."""
_ROWS_SHOWN = 5


def length_warnings(dataset: Dataset) -> list[str]:
    """Warn of clips far longer or shorter than the median, and of a median that is too short.

    Each kind of sound, such as cough or breath, is judged apart from the others.
    """
    seconds = pd.Series([clip.seconds for clip in dataset.clips], dataset.rows.index, dtype=float)
    # Without `data.sound`, all clips are of one kind, which has no name.
    kinds = [""] * len(seconds) if dataset.sounds is None else dataset.sounds
    warnings = []
    for kind, lengths in seconds.groupby(pd.Series(kinds, seconds.index)):
        median = lengths.median()
        median_clip = f"the median clip of {kind}" if kind else "the median clip"
        if median < _SHORTEST_SOUND:
            warnings.append(
                f"At {median:.3g} s, {median_clip} is shorter than any cough. Check the unit of "
                "the times, and the files' sample rates."
            )
        outliers = {
            "longer": lengths[lengths > median * _TIMES_THE_MEDIAN].sort_values(ascending=False),
            "shorter": lengths[lengths < median / _TIMES_THE_MEDIAN].sort_values(),
        }
        for direction, outlying in outliers.items():
            if len(outlying):
                warnings.append(
                    f"In {pluralize(len(outlying), 'row')}, the clip is over {_TIMES_THE_MEDIAN} "
                    f"times {direction} than {median_clip} ({median:.3g} s): "
                    f"{_first_rows(outlying)}. Check how the audio was cut."
                )
    return warnings


def _first_rows(lengths: pd.Series) -> str:
    """Return the first few rows and their clips' lengths, as text."""
    rows = [f"row {row} ({seconds:.3g} s)" for row, seconds in lengths.head(_ROWS_SHOWN).items()]
    if len(lengths) > _ROWS_SHOWN:
        rows.append("and others")
    return ", ".join(rows)
