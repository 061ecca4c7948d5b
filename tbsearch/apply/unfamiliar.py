"""Says which people, or which cohort, are unlike a model's study."""

import numpy as np
import pandas as pd

from tbsearch.apply.limits import NOTHING_TO_SCORE, STEADY, Limit, Limits, width_of
from tbsearch.data.audio.measures import in_words
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import patients_of
from tbsearch.data.tables.clinical import as_numbers
from tbsearch.data.tables.clinical_checks import measurements
from tbsearch.protocol.development import is_of_sound
from tbsearch.protocol.profile import UsualRange
from trainables.examples import Array

_FEWEST_PEOPLE = 10
_LEAST_SHIFT, _LEAST_Z = 1.0, 4.0
"""A cohort has shifted if its mean is this many standard deviations off, and standard errors."""
_WIDTH_IN_DEVIATIONS = 4


def without_signal(dataset: Dataset, limits: Limits) -> Array:
    """Return whether each clip is silent, or holds only the hiss of a muted microphone."""
    silent = np.array([clip.silent for clip in dataset.clips], bool)
    return np.asarray(silent | is_muted(dataset.measures, limits, dataset.sounds))


def is_muted(measures: pd.DataFrame, limits: Limits, sounds: Array | None = None) -> Array:
    """Return whether each clip is too quiet for its kind of sound."""
    muted = np.zeros(len(measures), bool)
    steady, peak = measures["log_range"].to_numpy() < STEADY, measures["peak_db"].to_numpy()
    for sound, of_sound in limits.by_sound.items():
        too_quiet = (steady & (peak < of_sound.muted_below_db)) | (peak < of_sound.inaudible_db)
        muted |= too_quiet & is_of_sound(sounds, sound, len(measures))
    return muted


def warnings_by_exam(
    limits: Limits,
    measures: pd.DataFrame,
    unusable: pd.Series,
    clinical: pd.DataFrame,
    sounds: Array | None = None,
) -> pd.DataFrame:
    """Return exams x warnings, true where one applies. Its columns are the warnings' texts.

    `measures` and `sounds` are those of the clips that are scored, and `unusable` counts each
    exam's others. `clinical` has a row for every exam.
    """
    exams = clinical.index
    counts = {"scored": measures.groupby(level=0).size(), "without signal": unusable}
    tables = {}
    for sound in limits.by_sound:
        by_exam = measures[is_of_sound(sounds, sound, len(measures))].groupby(level=0)
        tables[sound] = {
            "median": by_exam.median(),
            "lowest": by_exam.min(),
            "highest": by_exam.max(),
            "count": by_exam.size().to_frame("scored"),
        }

    def values_of(limit: Limit) -> Array:
        kind, name = limit.fact
        if kind == "count" and limit.sound is None:
            return np.asarray(counts[name].reindex(exams, fill_value=0))
        if kind == "lacking":
            return np.asarray(~exams.isin(tables[name]["count"].index))
        if kind == "value":
            return as_numbers(clinical[name])
        if kind == "missing":
            return np.asarray(clinical[name] == "")
        if kind == "unknown":
            return np.asarray(~clinical[name].isin(["", *(limits.categories[name] or ())]))
        return np.asarray(tables[limit.sound][kind][name].reindex(exams))

    found: dict[str, Array] = {}
    scored = exams.isin(measures.index)
    for limit in limits.all:
        values = values_of(limit)
        beyond = (values < limit.low) | (values > limit.high)
        if limit.code != NOTHING_TO_SCORE:
            beyond &= scored
        found[limit.text] = found.get(limit.text, False) | beyond
    return pd.DataFrame(found, exams)


def shift_warning(
    limits: Limits, measures: pd.DataFrame, clinical: pd.DataFrame, sounds: Array | None = None
) -> str | None:
    """Return a warning if these people differ from the study on average. Each counts once."""
    shifts: dict[str, float] = {}
    for sound, of_sound in limits.by_sound.items():
        medians = measures[is_of_sound(sounds, sound, len(measures))].groupby(level=0).median()
        medians = medians.groupby(patients_of(medians.index)).mean()
        for name, usual in of_sound.heard.items():
            least = width_of(name, usual) / _WIDTH_IN_DEVIATIONS
            shift = _shift(medians[name].to_numpy(), usual, least, of_sound.profile.patients)
            words = f"{in_words(name)} of {sound}" if sound else in_words(name)
            shifts[words] = max(shift, shifts.get(words, 0), key=abs)
    for name, usual in limits.profile.columns.items():
        values = pd.Series(as_numbers(clinical[name])).groupby(patients_of(clinical.index)).first()
        shifts[name] = _shift(measurements(values.to_numpy()), usual, 0, limits.profile.patients)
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
