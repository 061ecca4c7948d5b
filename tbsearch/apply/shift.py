"""Says if a whole cohort is unlike a model's study, as from another recorder.

A *shift* is the distance of the cohort's mean from the study's, in the study's standard deviations.
It can be notable even if no single person is beyond the limits of `apply/limits.py`.
"""

import numpy as np
import pandas as pd

from tbsearch.apply.limits import Limits, width_of
from tbsearch.data.audio.measures import in_words
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import patients_of
from tbsearch.data.tables.clinical import as_numbers
from tbsearch.data.tables.clinical_checks import measurements
from tbsearch.protocol.development import is_of_sound
from tbsearch.protocol.profile import FEWEST_OF_A_COHORT, StudyProfile
from trainables.examples import Array

_LEAST_SHIFT = 1.0
_LEAST_Z = 4.0
"""A cohort has shifted if its mean is off by more than `_LEAST_SHIFT` standard deviations, and
also by more than `_LEAST_Z` standard errors."""
_WIDTH_IN_DEVIATIONS = 4
"""About how many standard deviations a `UsualRange` spans."""


def audio_shift_warnings(limits: Limits, dataset: Dataset) -> list[str]:
    """Warn if the audio of these people, or of those on one device, differs on average."""
    cohorts = {}  # The shifts of each group of people, by the words that name it in a warning.
    if "device" in dataset.levels and dataset.levels["device"].nunique() > 1:
        devices = dataset.levels["device"]
        for name in sorted(set(devices)):
            on_device = dataset.take((devices == name).to_numpy())
            cohorts[f"The people on {name}"] = _shifts_of_audio(limits, on_device)
    # Everyone is judged together only if no single device already accounts for a shift.
    if not any(cohorts.values()):
        cohorts["These people"] = _shifts_of_audio(limits, dataset)
    remedy = "Check the cutting. For another device or room, tbsearch adapt sets a new threshold."
    return [_warning(who, shifts, remedy) for who, shifts in cohorts.items() if shifts]


def column_shift_warnings(limits: Limits, clinical: pd.DataFrame) -> list[str]:
    """Warn if these people's clinical numbers differ on average."""
    shifts = _shifts_of_columns(limits.profile, clinical)
    remedy = "Check the units, and validate the model on labelled people."
    return [_warning("These people", shifts, remedy)] if shifts else []


def _warning(who: str, shifts: dict[str, float], remedy: str) -> str:
    listed = ", ".join(f"{name} ({shift:+.1f})" for name, shift in shifts.items())
    return (
        f"{who} as a whole differ from the study, by so many of its standard deviations: "
        f"{listed:.300}. The run's figures and threshold may not hold for them. {remedy}"
    )


def _shifts_of_audio(limits: Limits, dataset: Dataset) -> dict[str, float]:
    """Return each notable shift, in standard deviations, by the measure's name in words."""
    shifts: dict[str, float] = {}
    for sound, sound_limits in limits.by_sound.items():
        measures = dataset.measures[is_of_sound(dataset.sounds, sound, len(dataset.clips))]
        # The index of `measures` is each clip's exam, so this is exams x measures.
        medians = measures[list(sound_limits.audible_ranges)].groupby(level=0).median()
        if medians.empty:
            continue
        # A recorder is a device or a site. A study that had just one is described as a whole.
        recorders = sound_limits.profile.recorders or [sound_limits.profile]
        # Each exam is compared with whichever of the study's recorders it is most like: the one
        # with the least sum of squared deviations. `by_recorder` is recorders x exams x measures.
        by_recorder = np.array([_deviations(medians, recorder) for recorder in recorders])
        nearest = (by_recorder**2).sum(axis=2).argmin(axis=0)
        from_nearest = by_recorder[nearest, np.arange(len(medians))]
        by_exam = pd.DataFrame(from_nearest, columns=medians.columns)
        # Of the recorders that were used, the smallest has the least certain mean.
        study_patients = min(recorders[number].patients for number in nearest)
        by_patient = by_exam.groupby(patients_of(medians.index)).mean()
        for name, deviations in by_patient.items():
            words = f"{in_words(name)} of {sound}" if sound else in_words(name)
            if shift := _shift(deviations.to_numpy(), study_patients):
                # All bands have the same name in words, under which the largest shift is kept.
                shifts[words] = max(shift, shifts.get(words, 0), key=abs)
    return shifts


def _deviations(medians: pd.DataFrame, study: StudyProfile) -> Array:
    """Return exams x measures: by how many of the study's standard deviations each is off."""
    ranges = [study.people[name] for name in medians]
    # A measure that hardly varied in the study must not make a trifling difference look large.
    least_spreads = [width_of(name, study.people[name]) / _WIDTH_IN_DEVIATIONS for name in medians]
    spreads = np.maximum([usual.std for usual in ranges], least_spreads)
    means = [usual.mean for usual in ranges]
    return np.asarray((medians.to_numpy() - means) / spreads)


def _shifts_of_columns(study: StudyProfile, clinical: pd.DataFrame) -> dict[str, float]:
    """Return each notable shift, in standard deviations, by numeric clinical column."""
    shifts = {}
    for name, usual in study.columns.items():
        by_exam = pd.Series(as_numbers(clinical[name]))
        # Each patient counts once, with the first value that they have.
        by_patient = by_exam.groupby(patients_of(clinical.index)).first()
        if usual.std:
            # `measurements` drops gaps, stray values, and codes for a missing value such as 999.
            deviations = (measurements(by_patient.to_numpy()) - usual.mean) / usual.std
            shifts[name] = _shift(deviations, study.patients)
    return {name: shift for name, shift in shifts.items() if shift}


def _shift(deviations: Array, study_patients: int) -> float:
    """Return the mean of patients' deviations, or 0 if that is too small to be notable.

    It is also 0 if these patients are too few to judge, or the study's number was not recorded.
    """
    if len(deviations) < FEWEST_OF_A_COHORT or not study_patients:
        return 0.0
    # The deviations are clipped, so that a few extreme values cannot decide the mean.
    shift = deviations.clip(-_WIDTH_IN_DEVIATIONS, _WIDTH_IN_DEVIATIONS).mean()
    # This is the standard error of a difference of two means, of values whose deviation is 1.
    standard_error = np.sqrt(1 / len(deviations) + 1 / study_patients)
    if abs(shift) > max(_LEAST_SHIFT, _LEAST_Z * standard_error):
        return float(shift)
    return 0.0
