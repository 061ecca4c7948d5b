"""What a task must supply. The rest of the package calls this, and never asks which task it is."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from tbsearch.config.settings import DataSettings, Settings
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.manifest import Manifest
from tbsearch.protocol.cross_fitting import CrossFit
from tbsearch.protocol.development import DevelopmentRows
from tbsearch.protocol.objectives import Objective
from tbsearch.protocol.partition import Development
from tbsearch.protocol.splits import Fold
from tbsearch.protocol.winners import Winner
from tbsearch.results.result import Result
from tbsearch.results.saved_model import Features, SavedModel
from tbsearch.results.summary import Shortcut, Summary
from tbsearch.results.text_table import Table
from trainables.examples import Array, Clips


@dataclass(frozen=True)
class Cohort:
    """The patients of a run: their audio and labels, their folds, and their other columns."""

    dataset: Dataset
    splits: list[Fold]
    clinical: pd.DataFrame
    """The values of `clinical.columns`, with a row for each visit."""
    subgroups: pd.DataFrame
    """The columns that `subgroups` names, with a row for each visit."""

    @property
    def described(self) -> pd.DataFrame:
        """The clinical columns and those of the subgroups, each once."""
        return pd.DataFrame(dict(self.clinical.items()) | dict(self.subgroups.items()))


@dataclass(frozen=True)
class DevelopmentScores:
    """A winner's scores of its fold's development set, on which its thresholds are fitted."""

    rows: DevelopmentRows
    clips: Clips
    """The features of the heaviest member."""
    scores: Array
    """A row for each inner model."""
    clinical: pd.DataFrame
    """A row for each exam."""
    cross_fit: CrossFit | None


@dataclass(frozen=True)
class FoldTest:
    """A sealed winner, and the test rows on which it is scored."""

    fold: int
    model: SavedModel
    rows: pd.DataFrame
    positions: Array
    """Where the rows are in the dataset."""
    features: Features

    def table(
        self, levels: Mapping[str, Any], labels: object, scores: object, kind: str
    ) -> pd.DataFrame:
        """Return rows of a predictions file, decided at the threshold for that `kind` of score.

        `levels` has the column `patient`, and any `visit` and `device`.
        """
        columns = {**levels, "label": labels, "score": scores}
        arrays = {name: np.asarray(values) for name, values in columns.items()}
        table = pd.DataFrame({"outer_fold": self.fold, **arrays})
        is_positive = table["score"] >= self.model.thresholds[kind]
        return table.assign(decision=is_positive.astype(int))


@dataclass(frozen=True)
class Evaluation:
    """What a task measured on the test patients."""

    figures: dict[str, Any]
    """The fields of `Summary` that this task has."""
    folds: list[dict[str, Any]]
    """The fields of each `FoldResult` that this task has."""
    predictions: pd.DataFrame
    cough_predictions: pd.DataFrame | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Wording:
    """How messages and the report speak of a task."""

    title: str
    purpose: str
    scored: str
    """What gets a score."""
    tested: str
    """What the test set consists of, such as patients or recordings."""
    positive: str
    """How a patient with label 1 is described."""
    positive_in_methods: str
    class_headings: tuple[str, str]


class Task(ABC):
    """Everything that differs between classification and detection."""

    name: ClassVar[str]
    """The value of `train.task`."""
    command: ClassVar[str]
    """The command that applies a winner to new audio."""
    wording: ClassVar[Wording]
    audits: ClassVar[tuple[str, ...]]
    explanations: ClassVar[tuple[str, ...]]
    labels_required: ClassVar[bool | None]
    """True, or None if the manifest's labels are optional."""
    label_per_patient: ClassVar[bool]
    cross_fits: ClassVar[bool]
    """Whether trials keep their held-out scores, so that the selection can be cross-fitted."""

    # Checking the input.

    @abstractmethod
    def check_settings(self, settings: Settings) -> None:
        """Raise `InputError` for a setting that does not apply."""

    @abstractmethod
    def check_branch(self, model: str, values: Mapping[str, tuple[Any, ...]]) -> None:
        """Raise `InputError` if a branch of a space, with these values by key, does not apply."""

    @abstractmethod
    def shortcuts(self, dataset: Dataset) -> list[Shortcut]:
        """Return how well things other than the sound, such as a clip's length, predict labels."""

    @abstractmethod
    def split_warnings(self, cohort: Cohort, settings: Settings) -> list[str]:
        """Return warnings about the folds, such as too few positives for a threshold's target."""

    # Labels.

    @abstractmethod
    def synthetic_manifest(self, folder: Path, settings: Settings) -> Path:
        """Generate a synthetic cohort under `folder`, and return its manifest."""

    @abstractmethod
    def load_dataset(self, manifest: Manifest, cache: ArrayCache, options: DataSettings) -> Dataset:
        """Read and check a manifest's audio and labels."""

    @abstractmethod
    def development(self, dataset: Dataset, fold: Fold, settings: Settings) -> Development:
        """Return a fold's development rows with their labels."""

    @abstractmethod
    def scored_items(
        self, dataset: Dataset, positions: Array, clips: Clips, step: float
    ) -> tuple[pd.DataFrame, Clips]:
        """Return `row, patient, label` for each score to plot, and the clips that give them."""

    # Scores and decisions.

    @abstractmethod
    def objective(self, settings: Settings) -> Objective:
        """Return what a trial maximises."""

    @abstractmethod
    def fit_decisions(
        self, model: SavedModel, scored: DevelopmentScores, settings: Settings
    ) -> SavedModel:
        """Return the model with its thresholds, fitted on development data."""

    @abstractmethod
    def threshold(self, model: SavedModel) -> float:
        """Return the threshold of the score that a run reports first."""

    @abstractmethod
    def evaluate(
        self, tests: Iterable[FoldTest], winners: list[Winner], cohort: Cohort, settings: Settings
    ) -> Evaluation:
        """Score each fold's test patients, and measure the result."""

    @abstractmethod
    def with_added_figures(self, run: Result, manifest: Path, settings: Settings) -> Summary:
        """Return a finished run's summary with figures for `subgroups` and `prevalence`."""

    # The report.

    @abstractmethod
    def tables(self, summary: Summary, rule: str) -> list[Table]:
        """Return the tables of test figures. `rule` is that of the model's own threshold."""

    @abstractmethod
    def methods(self, run: Result, thresholds: list[str]) -> list[str]:
        """Return the sentences on how scores became decisions, around those on `thresholds`."""
