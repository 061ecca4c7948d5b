"""Says which people, or which cohort, are unlike a model's study."""

import numpy as np
import pandas as pd

from tbsearch.apply.limits import NOTHING_TO_SCORE, STEADY, Limit, Limits, width_of
from tbsearch.data.audio.measures import in_words
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.clinical import as_numbers
from tbsearch.data.tables.clinical_checks import measurements
from tbsearch.protocol.profile import UsualRange
from trainables.examples import Array

_FEWEST_PEOPLE = 10
_LEAST_SHIFT, _LEAST_Z = 1.0, 4.0
"""A cohort has shifted if its mean is this many standard deviations off, and standard errors."""
_WIDTH_IN_DEVIATIONS = 4


def without_signal(dataset: Dataset, limits: Limits) -> Array:
    """Return whether each clip is silent, or holds only the hiss of a muted microphone."""
    silent = np.array([clip.silent for clip in dataset.clips], bool)
    return np.asarray(silent | is_muted(dataset.measures, limits))


def is_muted(measures: pd.DataFrame, limits: Limits) -> Array:
    steady, quiet = measures["log_range"] < STEADY, measures["peak_db"] < limits.muted_below_db
    return np.asarray((steady & quiet) | (measures["peak_db"] < limits.inaudible_db))


def warnings_by_person(
    limits: Limits, measures: pd.DataFrame, unusable: pd.Series, clinical: pd.DataFrame
) -> pd.DataFrame:
    """Return people x warnings, true where one applies. Its columns are the warnings' texts.

    `measures` are those of the clips that are scored, and `unusable` counts each person's others.
    `clinical` has a row for every person.
    """
    people, by_person = clinical.index, measures.groupby(level=0)
    counts = {"scored": by_person.size(), "without signal": unusable}
    tables = {"median": by_person.median(), "lowest": by_person.min(), "highest": by_person.max()}

    def values_of(limit: Limit) -> Array:
        kind, name = limit.fact
        if kind == "count":
            return np.asarray(counts[name].reindex(people, fill_value=0))
        if kind in tables:
            return np.asarray(tables[kind][name].reindex(people))
        if kind == "value":
            return as_numbers(clinical[name])
        if kind == "missing":
            return np.asarray(clinical[name] == "")
        return np.asarray(~clinical[name].isin(["", *(limits.categories[name] or ())]))

    found: dict[str, Array] = {}
    scored = people.isin(measures.index)
    for limit in limits.all:
        values = values_of(limit)
        beyond = (values < limit.low) | (values > limit.high)
        if limit.code != NOTHING_TO_SCORE:
            beyond &= scored
        found[limit.text] = found.get(limit.text, False) | beyond
    return pd.DataFrame(found, people)


def shift_warning(limits: Limits, measures: pd.DataFrame, clinical: pd.DataFrame) -> str | None:
    """Return a warning if these people differ from the study on average."""
    profile, medians = limits.profile, measures.groupby(level=0).median()
    shifts: dict[str, float] = {}
    for name, usual in limits.heard.items():
        least = width_of(name, usual) / _WIDTH_IN_DEVIATIONS
        shift = _shift(medians[name].to_numpy(), usual, least, profile.patients)
        shifts[in_words(name)] = max(shift, shifts.get(in_words(name), 0), key=abs)
    for name, usual in profile.columns.items():
        numbers = measurements(as_numbers(clinical[name]))
        shifts[name] = _shift(numbers, usual, 0, profile.patients)
    listed = [f"{name} ({shift:+.1f})" for name, shift in shifts.items() if shift]
    if not listed:
        return None
    return (
        f"These people as a whole differ from the study, by so many of its standard deviations: "
        f"{', '.join(listed):.300}. The run's figures and threshold may not hold for them. Check "
        "the device, the cutting and the units, and validate the model on labelled people."
    )


def _shift(values: Array, usual: UsualRange, least_std: float, studied: int) -> float:
    """Return by how many standard deviations the mean has moved, or 0 if that is little."""
    if len(values) < _FEWEST_PEOPLE or not studied or not (std := max(usual.std, least_std)):
        return 0.0
    reach = _WIDTH_IN_DEVIATIONS * std  # So that a few wild values do not speak for everyone.
    shift = (values.clip(usual.mean - reach, usual.mean + reach).mean() - usual.mean) / std
    error = np.sqrt(1 / len(values) + 1 / studied)
    return float(shift) if abs(shift) > max(_LEAST_SHIFT, _LEAST_Z * error) else 0.0
