"""Says which people are unlike a model's study, by the limits of `apply/limits.py`.

Throughout, `measures` is clips x measures of the audio, and its index is each clip's exam id.
`sounds` has each clip's kind of sound, or is None if there are no kinds.
"""

import numpy as np
import pandas as pd

from tbsearch.apply.limits import (
    ALL_ROWS_SKIPPED,
    BEYOND_FULL_SCALE_DB,
    FAULTS,
    NO_SIGNAL,
    NOTHING_TO_SCORE,
    STEADY,
    STEADY_NOISE,
    TOO_LOUD,
    Limit,
    Limits,
)
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.clinical import as_numbers
from tbsearch.protocol.development import is_of_sound
from trainables.examples import Array


def without_signal(dataset: Dataset, limits: Limits) -> Array:
    """Return whether each clip is silent, or holds only the hiss of a muted microphone."""
    silent = np.array([clip.silent for clip in dataset.clips], bool)
    return np.asarray(silent | is_muted(dataset.measures, limits, dataset.sounds))


def is_muted(measures: pd.DataFrame, limits: Limits, sounds: Array | None = None) -> Array:
    """Return whether each clip is too quiet for its kind of sound."""
    muted = np.zeros(len(measures), bool)
    steady = measures["log_range"].to_numpy() < STEADY
    peak = measures["peak_db"].to_numpy()
    for sound, sound_limits in limits.by_sound.items():
        is_hiss = steady & (peak < sound_limits.muted_below_db)
        too_quiet = is_hiss | (peak < sound_limits.inaudible_db)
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
    exam's other clips. `clinical` has a row for every exam.
    """
    exams = clinical.index
    counts = {"scored": measures.groupby(level=0).size(), "without signal": unusable}
    summaries = {}  # By kind of sound and then by kind of fact: a table with a row for each exam.
    for sound in limits.by_sound:
        by_exam = measures[is_of_sound(sounds, sound, len(measures))].groupby(level=0)
        summaries[sound] = {
            "median": by_exam.median(),
            "lowest": by_exam.min(),
            "highest": by_exam.max(),
            "count": by_exam.size().to_frame("scored"),
        }

    def values_of(limit: Limit) -> Array:
        """Return each exam's value of the fact that a limit bounds."""
        kind, name = limit.fact
        if kind == "count" and limit.sound is None:
            return np.asarray(counts[name].reindex(exams, fill_value=0))
        if kind == "lacking":
            return np.asarray(~exams.isin(summaries[name]["count"].index))
        if kind == "value":
            return as_numbers(clinical[name])
        if kind == "missing":
            return np.asarray(clinical[name] == "")
        if kind == "unknown":
            categories = limits.categories[name] or []
            return np.asarray(~clinical[name].isin(["", *categories]))
        # An exam without clips of this kind of sound gets NaN, which is beyond no limit.
        return np.asarray(summaries[limit.sound][kind][name].reindex(exams))

    warned: dict[str, Array] = {}
    is_scored = exams.isin(measures.index)
    for limit in limits.all:
        values = values_of(limit)
        beyond = (values < limit.low) | (values > limit.high)
        # An exam without a score is told only that.
        if limit.code != NOTHING_TO_SCORE:
            beyond &= is_scored
        # Several limits may share one text.
        warned[limit.text] = warned.get(limit.text, False) | beyond
    return pd.DataFrame(warned, index=exams)


def with_skipped_rows(warned: pd.DataFrame, exams: pd.Series, skipped: pd.Series) -> pd.DataFrame:
    """Give an exam whose rows were all skipped a warning of its own, as its audio was never heard.

    That warning replaces `NO_SIGNAL` in `warned`, which is the result of `warnings_by_exam`.
    `exams` has the exam of each row of the manifest, and `skipped` the skipped rows' numbers.
    """
    was_skipped = pd.Series(exams.index.isin(skipped), exams.index)
    all_skipped = was_skipped.groupby(exams).all().reindex(warned.index, fill_value=False)
    warned = warned.assign(**{NO_SIGNAL: warned[NO_SIGNAL] & ~all_skipped})
    warned.insert(0, ALL_ROWS_SKIPPED, all_skipped)
    return warned


def faulty_exams(limits: Limits, warned: pd.DataFrame, measures: pd.DataFrame) -> pd.DataFrame:
    """Return exams x faults: the warnings in `warned` that another recorder cannot explain.

    `adapt` learns a clinic's recorder and room, but must not learn to take a fault for normal.
    Audio that is louder or noisier than the study's is faulty only if no recorder would give it.
    """
    by_exam = measures.groupby(level=0)
    # By the code of a warning: whether each exam's audio is such as no working recorder gives.
    impossible = {
        TOO_LOUD: by_exam["peak_db"].max() > BEYOND_FULL_SCALE_DB,
        STEADY_NOISE: by_exam["log_range"].median() < STEADY,
    }
    # This warning has no limit, so the loop would miss it. `filter` allows for its absence.
    faults = dict(warned.filter([ALL_ROWS_SKIPPED]))
    for limit in limits.all:
        if limit.text not in warned:
            continue
        if limit.plain_code in impossible:
            is_impossible = impossible[limit.plain_code].reindex(warned.index, fill_value=False)
            faults[limit.text] = warned[limit.text] & is_impossible
        elif limit.plain_code in FAULTS or limit.fact_kind == "value":
            # A "value" is a clinical number far outside the study's range, as in a wrong unit.
            faults[limit.text] = warned[limit.text]
    table = pd.DataFrame(faults, warned.index, dtype=bool)
    return table.loc[:, table.any()]
