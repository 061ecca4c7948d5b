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
        usual = f"the median clip{f' of {kind}' if kind else ''}"
        if median < _SHORTEST_SOUND:
            warnings.append(
                f"At {median:.3g} s, {usual} is shorter than any cough. Check the unit of the "
                "times, and the files' sample rates."
            )
        outliers = {
            "longer": lengths[lengths > median * _TIMES_THE_MEDIAN].sort_values(ascending=False),
            "shorter": lengths[lengths < median / _TIMES_THE_MEDIAN].sort_values(),
        }
        for how, found in outliers.items():
            if len(found):
                rows = [
                    f"row {row} ({each:.3g} s)" for row, each in found.head(_ROWS_SHOWN).items()
                ]
                more = ", and others" if len(found) > _ROWS_SHOWN else ""
                warnings.append(
                    f"In {pluralize(len(found), 'row')}, the clip is over {_TIMES_THE_MEDIAN} "
                    f"times {how} than {usual} ({median:.3g} s): {', '.join(rows)}{more}. Check "
                    "how the audio was cut."
                )
    return warnings
