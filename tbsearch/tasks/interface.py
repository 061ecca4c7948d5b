"""What a task must supply. The rest of the package calls this, and never asks which task it is.

A classifier gives one score to each *exam*, which is one visit of a patient on one device. A
detector gives one to each frame of a recording. A *winner* is the model that a search chose in one
outer fold. Its *members* are the trials that it averages, each with one model per inner fold.
"""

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
    """The rows' features, as the member with the largest weight reads them."""
    scores: Array
    """Inner models x clips or, for a detector, inner models x all clips' frames, end to end."""
    clinical: pd.DataFrame
    """The values of `clinical.columns`, with a row for each development exam."""
    cross_fit: CrossFit | None
    """Held-out scores that the choice of the winner has not flattered, if they could be made."""


@dataclass(frozen=True)
class FoldTest:
    """An outer fold's winner, which can no longer change, and the test rows that it scores."""

    fold: int
    model: SavedModel
    rows: pd.DataFrame
    """The manifest's rows of the fold's test clips, indexed by row number."""
    positions: Array
    """Where the rows are in the dataset."""
    features: Features
    """Returns the features of these clips, for any configuration of features."""

    def table(
        self, levels: Mapping[str, Any], labels: object, scores: object, kind: str
    ) -> pd.DataFrame:
        """Return rows of a predictions file, decided at the threshold for that `kind` of score.

        `kind` is a key of the model's thresholds, such as `audio`, `cough` or `frame`. `levels` has
        the column `patient`, and any `visit` and `device`. A column may be one value for all rows.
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
    """The content of `predictions.csv`: a row for each test exam or, for a detector, each frame."""
    cough_predictions: pd.DataFrame | None = None
    """A classifier's `cough_predictions.csv`, with a row for each test clip that was scored."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Wording:
    """How messages and the report speak of a task."""

    title: str
    """What the report's heading calls the model."""
    purpose: str
    """The words that complete the sentence "The model ..."."""
    scored: str
    """What gets a score, in the plural."""
    tested: str
    """What the test set consists of, such as patients or recordings."""
    positive: str
    """How a patient with label 1 is described, in the line that counts a run's input."""
    positive_in_methods: str
    """The same, in the report's paragraph on methods."""
    class_headings: tuple[str, str]
    """The headings for label 1 and for label 0, in the report's table of the cohort."""


class Task(ABC):
    """Everything that differs between classification and detection."""

    name: ClassVar[str]
    """The value of `train.task`."""
    command: ClassVar[str]
    """The command that applies a winner to new audio."""
    wording: ClassVar[Wording]
    audits: ClassVar[tuple[str, ...]]
    """The kinds of `tbsearch audit` that apply."""
    explanations: ClassVar[tuple[str, ...]]
    """The kinds of `tbsearch explain` that apply."""
    labels_required: ClassVar[bool | None]
    """True if a manifest must have labels, or None if they are read only where it has them.

    It is passed to `read_manifest`, to which False would mean that labels are ignored.
    """
    label_per_patient: ClassVar[bool]
    """Whether a label is a diagnosis, which all rows of a patient's visit must share.

    Callers also test it before any step that needs patients' scores.
    """
    cross_fits: ClassVar[bool]
    """Whether the choice of a winner is repeated without each part of the development patients.

    That gives an AUC and thresholds that the choice has not flattered. For it, every trial must
    keep its held-out scores.
    """

    # Checking the input.

    @abstractmethod
    def check_settings(self, settings: Settings) -> None:
        """Raise `InputError` for a setting that does not apply."""

    @abstractmethod
    def check_branch(self, model: str, values: Mapping[str, tuple[Any, ...]]) -> None:
        """Raise `InputError` if a branch of a search space does not suit this task.

        A branch is the part of a space that is about one `model`. `values` has, for each of its
        keys, all the choices or the two ends of the range.
        """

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
        """Return the points that `explain embeddings` may plot, and the clips to embed for them.

        A point is what the network scores: a clip or a frame. The table has its manifest `row`, its
        `patient` and its `label`. `clips` are the features of the dataset's clips at `positions`,
        with frames `step` seconds apart.
        """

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
        """Return the threshold of the score behind a run's headline figures."""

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
        """Return the tables of test figures. `rule` is the run's value of the key `threshold`."""

    @abstractmethod
    def methods(self, run: Result, thresholds: list[str]) -> list[str]:
        """Return the sentences on how scores became decisions, for the report's methods.

        `thresholds` are the sentences on the threshold that all tasks share. The result has them
        among the task's own.
        """
