"""What a model was trained on, as ranges over its development patients. They name nobody."""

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
        low, high = np.percentile(values, percentiles)
        inside = np.clip(values, low, high)
        figures = {"low": low, "high": high, "mean": inside.mean(), "std": inside.std()}
        return UsualRange(**{name: float(f"{value:.4g}") for name, value in figures.items()})

    @staticmethod
    def spanning(ranges: Sequence["UsualRange"]) -> "UsualRange":
        return UsualRange(
            low=min(each.low for each in ranges),
            high=max(each.high for each in ranges),
            mean=fmean(each.mean for each in ranges),
            std=fmean(each.std for each in ranges),
        )


class StudyProfile(Record):
    """The ranges of a model's training data. A model of an earlier format has few or none."""

    patients: int = 0
    clip_count: UsualRange | None = None
    people: dict[str, UsualRange] = Field(default_factory=dict)
    """By measure: the range of each exam's median over its clips."""
    clips: dict[str, UsualRange] = Field(default_factory=dict)
    """By measure: the range of single clips."""
    columns: dict[str, UsualRange] = Field(default_factory=dict)
    """By numeric clinical column."""
    missing: dict[str, float] = Field(default_factory=dict)
    """By clinical column: the share of patients who have no value."""
    units: dict[str, str] = Field(default_factory=dict)
    sounds: dict[str, "StudyProfile"] = Field(default_factory=dict)
    """Under `data.sound`: the ranges of each kind's audio."""
    recorders: list["StudyProfile"] = Field(default_factory=list)
    """If the study had several devices or sites: the `people` on each."""

    @staticmethod
    def of(
        measures: pd.DataFrame,
        clinical: Clinical,
        sounds: Array | None = None,
        recorders: Array | None = None,
    ) -> "StudyProfile":
        """Describe the exams whose clips have these `measures`, under their ids.

        `sounds` and `recorders` have each clip's kind of sound, and its device or site.
        """
        if recorders is None:
            recorders = np.zeros(len(measures))
        counts = measures.groupby(level=0).size()
        table = clinical.table.reindex(visits_of(counts.index).unique())
        kinds = [] if sounds is None else np.unique(sounds).tolist()
        return StudyProfile(
            patients=patients_of(counts.index).nunique(),
            clip_count=UsualRange.of(counts.to_numpy()),
            people=_people(measures),
            clips={name: UsualRange.of(own.to_numpy()) for name, own in measures.items()},
            columns={
                name: _column_range(as_numbers(cells))
                for name, cells in table.items()
                if is_numeric(cells) and (cells != "").any()
            },
            missing={name: round((cells == "").mean(), 3) for name, cells in table.items()},
            units=clinical.units,
            sounds={
                kind: StudyProfile.of(
                    measures[sounds == kind], Clinical(), None, recorders[sounds == kind]
                )
                for kind in kinds
            },
            recorders=_by_recorder(measures, recorders),
        )

    @staticmethod
    def spanning(profiles: Sequence["StudyProfile"]) -> "StudyProfile":
        """Return the profile of several models that are applied together."""

        def joined(field: str) -> dict[str, UsualRange]:
            each = [getattr(profile, field) for profile in profiles]
            names = dict.fromkeys(name for own in each for name in own)
            return {n: UsualRange.spanning([own[n] for own in each if n in own]) for n in names}

        counts = [p.clip_count for p in profiles if p.clip_count]
        first = profiles[0]
        kinds = sorted({kind for profile in profiles for kind in profile.sounds})
        return StudyProfile(
            patients=max(profile.patients for profile in profiles),
            clip_count=UsualRange.spanning(counts) if counts else None,
            people=joined("people"),
            clips=joined("clips"),
            columns=joined("columns"),
            missing={name: fmean(p.missing[name] for p in profiles) for name in first.missing},
            units=first.units,
            sounds={
                kind: StudyProfile.spanning([p.sounds[kind] for p in profiles if kind in p.sounds])
                for kind in kinds
            },
            recorders=[recorder for profile in profiles for recorder in profile.recorders],
        )


def _people(measures: pd.DataFrame) -> dict[str, UsualRange]:
    medians = measures.groupby(level=0).median()
    return {name: UsualRange.of(values.to_numpy()) for name, values in medians.items()}


def _by_recorder(measures: pd.DataFrame, recorders: Array) -> list[StudyProfile]:
    """Describe each recorder's people. Those of too few patients are stood for by everyone."""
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
    numbers = measurements(numbers)
    return UsualRange.of(numbers, (0, 100) if len(set(numbers)) <= _MOST_LEVELS else _PERCENTILES)
