"""What a model was trained on, as ranges over its development patients. They name nobody.

They are saved with the model, so that `predict` can warn of input that is unlike its training data.
A measure is a property of a clip's audio, such as its length or its level.
"""

from collections.abc import Sequence
from statistics import fmean

import numpy as np
import pandas as pd
from pydantic import Field

from tbsearch.base.records import Record
from tbsearch.data.levels import patients_of, visits_of
from tbsearch.data.tables.clinical import Clinical, as_numbers, is_numeric
from tbsearch.data.tables.clinical_checks import measurements
from trainables.examples import Array

FEWEST_OF_A_COHORT = 10
"""The fewest patients whose audio is described, or compared with a study's, as a group."""
_PERCENTILES = (2, 98)
_MOST_LEVELS = 10
"""A column with so few values is a scale, such as 0 or 1, whose rare ends are valid too."""


class UsualRange(Record):
    """The 2nd and 98th percentiles, and the mean and deviation of values cut off at them."""

    low: float
    high: float
    mean: float
    std: float

    @staticmethod
    def of(values: Array, percentiles: tuple[float, float] = _PERCENTILES) -> "UsualRange":
        """Describe the values, to four significant digits. `percentiles` give `low` and `high`."""
        low, high = np.percentile(values, percentiles)
        inside = np.clip(values, low, high)
        figures = {"low": low, "high": high, "mean": inside.mean(), "std": inside.std()}
        return UsualRange(**{name: float(f"{value:.4g}") for name, value in figures.items()})

    @staticmethod
    def spanning(ranges: Sequence["UsualRange"]) -> "UsualRange":
        """Return a range that covers all of these, with their average mean and deviation."""
        return UsualRange(
            low=min(usual.low for usual in ranges),
            high=max(usual.high for usual in ranges),
            mean=fmean(usual.mean for usual in ranges),
            std=fmean(usual.std for usual in ranges),
        )


class StudyProfile(Record):
    """The ranges of a model's training data. A model of an earlier format has few or none."""

    patients: int = 0
    clip_count: UsualRange | None = None
    """The range of the number of clips in an exam."""
    people: dict[str, UsualRange] = Field(default_factory=dict)
    """By measure: the range of each exam's median over its clips."""
    clips: dict[str, UsualRange] = Field(default_factory=dict)
    """By measure: the range of single clips."""
    columns: dict[str, UsualRange] = Field(default_factory=dict)
    """By numeric clinical column."""
    missing: dict[str, float] = Field(default_factory=dict)
    """By clinical column: the share of visits that have no value."""
    units: dict[str, str] = Field(default_factory=dict)
    """By clinical column: its unit, if that is known."""
    sounds: dict[str, "StudyProfile"] = Field(default_factory=dict)
    """Under `data.sound`: the ranges of each kind's audio."""
    recorders: list["StudyProfile"] = Field(default_factory=list)
    """If the study had several devices or sites: the `patients` and `people` of each."""

    @staticmethod
    def of(
        measures: pd.DataFrame,
        clinical: Clinical,
        sounds: Array | None = None,
        recorders: Array | None = None,
    ) -> "StudyProfile":
        """Describe exams from their clips' `measures`, whose index is each clip's exam id.

        `sounds` and `recorders` have each clip's kind of sound, and its device or site.
        """
        if recorders is None:
            # All clips then count as from one recorder.
            recorders = np.zeros(len(measures))
        counts = measures.groupby(level=0).size()
        # The clinical table is cut down to the visits that these exams belong to.
        table = clinical.table.reindex(visits_of(counts.index).unique())
        kinds = [] if sounds is None else np.unique(sounds).tolist()
        return StudyProfile(
            patients=patients_of(counts.index).nunique(),
            clip_count=UsualRange.of(counts.to_numpy()),
            people=_people(measures),
            clips={name: UsualRange.of(values.to_numpy()) for name, values in measures.items()},
            columns={
                name: _column_range(as_numbers(cells))
                for name, cells in table.items()
                if is_numeric(cells) and (cells != "").any()
            },
            missing={name: round((cells == "").mean(), 3) for name, cells in table.items()},
            units=clinical.units,
            sounds={
                kind: StudyProfile.of(
                    measures[sounds == kind], Clinical(), recorders=recorders[sounds == kind]
                )
                for kind in kinds
            },
            recorders=_by_recorder(measures, recorders),
        )

    @staticmethod
    def spanning(profiles: Sequence["StudyProfile"]) -> "StudyProfile":
        """Return the profile of several models that are applied together."""
        clip_counts = [profile.clip_count for profile in profiles if profile.clip_count]
        # The models are those of one run, so they have the same clinical columns and units.
        first = profiles[0]
        by_sound: dict[str, list[StudyProfile]] = {}
        recorders: list[StudyProfile] = []
        for profile in profiles:
            recorders += profile.recorders
            for kind, of_kind in profile.sounds.items():
                by_sound.setdefault(kind, []).append(of_kind)
        return StudyProfile(
            patients=max(profile.patients for profile in profiles),
            clip_count=UsualRange.spanning(clip_counts) if clip_counts else None,
            people=_spanning_by_name([profile.people for profile in profiles]),
            clips=_spanning_by_name([profile.clips for profile in profiles]),
            columns=_spanning_by_name([profile.columns for profile in profiles]),
            missing={
                name: fmean(profile.missing[name] for profile in profiles) for name in first.missing
            },
            units=first.units,
            sounds={kind: StudyProfile.spanning(by_sound[kind]) for kind in sorted(by_sound)},
            recorders=recorders,
        )


def _spanning_by_name(ranges_by_model: list[dict[str, UsualRange]]) -> dict[str, UsualRange]:
    """Return, for each name, the range that spans those of all the models that have it."""
    by_name: dict[str, list[UsualRange]] = {}
    for model_ranges in ranges_by_model:
        for name, usual in model_ranges.items():
            by_name.setdefault(name, []).append(usual)
    return {name: UsualRange.spanning(ranges) for name, ranges in by_name.items()}


def _people(measures: pd.DataFrame) -> dict[str, UsualRange]:
    """Return, by measure, the range of each exam's median over its clips."""
    medians = measures.groupby(level=0).median()
    return {name: UsualRange.of(values.to_numpy()) for name, values in medians.items()}


def _by_recorder(measures: pd.DataFrame, recorders: Array) -> list[StudyProfile]:
    """Return a profile for each device or site, or none if the whole study's profile will do.

    Recorders with too few patients get no profile. One profile of the whole study replaces them.
    """
    parts = [part for _, part in measures.groupby(recorders)]
    large = [part for part in parts if patients_of(part.index).nunique() >= FEWEST_OF_A_COHORT]
    if len(parts) < 2 or not large:
        return []
    if len(large) < len(parts):
        large.append(measures)
    return [
        StudyProfile(patients=patients_of(part.index).nunique(), people=_people(part))
        for part in large
    ]


def _column_range(numbers: Array) -> UsualRange:
    """Return the usual range of a clinical column, without codes for missing values or strays."""
    numbers = measurements(numbers)
    if len(set(numbers)) <= _MOST_LEVELS:
        return UsualRange.of(numbers, percentiles=(0, 100))
    return UsualRange.of(numbers)
