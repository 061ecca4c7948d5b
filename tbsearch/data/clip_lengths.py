"""Notices clips whose length suggests that they were not cut, or were cut in the wrong unit."""

import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.errors import pluralize

_TIMES_THE_MEDIAN = 30
_SHORTEST_SOUND = 0.05
"""In seconds. A cough lasts several times as long."""
_ROWS_SHOWN = 5


def length_warnings(dataset: Dataset) -> list[str]:
    """Warn of clips far longer or shorter than most of their kind, and if most are too short."""
    seconds = pd.Series([clip.seconds for clip in dataset.clips], dataset.rows.index, dtype=float)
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
