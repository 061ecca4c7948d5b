"""The detection task, as the rest of the package sees it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.config.settings import DataSettings, Settings
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset
from tbsearch.data.marks.marked_dataset import MarkedDataset, load_marked_dataset
from tbsearch.data.synthetic import is_synthetic, synthetic_manifest
from tbsearch.data.tables.manifest import Manifest
from tbsearch.errors import InputError
from tbsearch.features.config import UNFRAMED_KINDS
from tbsearch.protocol.development import DevelopmentRows
from tbsearch.protocol.held_out import HeldOut
from tbsearch.protocol.objectives import Objective, frame_auc
from tbsearch.protocol.partition import Development, development
from tbsearch.protocol.splits import Fold
from tbsearch.protocol.winners import Winner
from tbsearch.results.result import Result
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.summary import Shortcut, Summary
from tbsearch.results.text_table import Table
from tbsearch.stats.events import choose_event_rule, frame_labels
from tbsearch.tasks.detection import evaluation, tables
from tbsearch.tasks.detection.rows import MarkedRows
from tbsearch.tasks.interface import Cohort, DevelopmentScores, Evaluation, FoldTest, Task, Wording
from trainables.catalogue import import_class
from trainables.examples import Array, Clips, lengths_of, unpack

_MOST_FRAMES_PLOTTED = 20_000
"""`scored_items` keeps only the start of each clip, so that all clips share this many frames."""
_FEWEST_FRAMES_OF_A_CLIP = 50
"""It cuts no clip shorter than this, even if the total is then larger."""
_CLIP_KEYS = {
    "features.pool": "none",
    "features.coughs_only": False,
    "features.normalise": "none",
    "features.seconds": None,
    "features.loudest": None,
    "augment.shift": 0,
    "train.identity_loss": "none",
    "train.pretrained": False,
    "train.per_patient": False,
    "train.wccn": 0,
}
"""The keys that a detector's space may not use, each with the value that turns it off.

They are made for scoring whole clips, or would move frames away from their labels.
"""
_NOT_FOR_FRAMES = "{} concerns patients' scores, and detection scores frames"
"""The refusal of a setting, whose key goes in the braces."""


class Detection(Task):
    """Finding the coughs in recordings. `Task` says what each attribute and method is for."""

    name = "detection"
    command = "segment"
    audits = ("splits", "learning-curve")
    explanations = ("attention", "embeddings", "bands", "filters")
    labels_required = None
    label_per_patient = False
    cross_fits = False  # With so many frames, selection hardly inflates the development AUC.
    wording = Wording(
        title="Cough detector",
        purpose="finds coughs",
        scored="frames",
        tested="recordings",
        positive="with a cough",
        positive_in_methods="with a marked cough",
        class_headings=("With a cough", "Without"),
    )

    def check_settings(self, settings: Settings) -> None:
        # For each key that only a classifier takes: whether the user has turned it on.
        is_set = {f"data.{level}": True for level in settings.data.levels}
        is_set |= {
            "clinical.columns": bool(settings.clinical.columns),
            "protocol.select": settings.protocol.select != "best",
            "protocol.balance": settings.protocol.balance != "none",
            "conformal": bool(settings.conformal),
            "subgroups": bool(settings.subgroups),
            "prevalence": bool(settings.prevalence),
            "calibration": settings.calibration != "none",
            "protocol.aggregate": settings.protocol.aggregate != "mean",
        }
        for key in is_set:
            if is_set[key]:
                raise InputError(_NOT_FOR_FRAMES.format(key))

    def check_branch(self, model: str, values: Mapping[str, tuple[Any, ...]]) -> None:
        for key, off in _CLIP_KEYS.items():
            if values.get(key, (off,)) != (off,):
                raise InputError(f"{key} does not apply to train.task=detection")
        for kind in values.get("features.kind", ()):
            if kind in UNFRAMED_KINDS:
                raise InputError(f"features.kind={kind} does not apply to train.task=detection")
        model_class = import_class(model)
        # tbsearch's networks have `embed`, and those that can score frames also have `describe`.
        # An estimator has neither, and is given each frame as an example.
        if hasattr(model_class, "embed") and not hasattr(model_class, "describe"):
            raise InputError(
                f"The model {model} scores whole clips, and cannot detect coughs in them"
            )

    def shortcuts(self, dataset: Dataset) -> list[Shortcut]:
        """Return none: shortcuts are measured against patients' labels, not those of frames."""
        return []

    def split_warnings(self, cohort: Cohort, settings: Settings) -> list[str]:
        """Return none: the warnings about folds all concern patients' scores."""
        return []

    def synthetic_manifest(self, folder: Path, settings: Settings) -> Path:
        return synthetic_manifest(folder, settings.synthetic, settings.seed, marked=True)

    def load_dataset(self, manifest: Manifest, cache: ArrayCache, options: DataSettings) -> Dataset:
        return load_marked_dataset(manifest, cache, is_synthetic(manifest.source), options)

    def development(self, dataset: Dataset, fold: Fold, settings: Settings) -> Development:
        assert isinstance(dataset, MarkedDataset)
        unmarked = development(dataset, fold)
        events = [dataset.events[position] for position in unmarked.positions]
        return replace(unmarked, rows=MarkedRows(**vars(unmarked.rows), events=events))

    def scored_items(
        self, dataset: Dataset, positions: Array, clips: Clips, step: float
    ) -> tuple[pd.DataFrame, Clips]:
        assert isinstance(dataset, MarkedDataset)
        frames_per_clip = max(_MOST_FRAMES_PLOTTED // len(clips), _FEWEST_FRAMES_OF_A_CLIP)
        clips = [clip[:frames_per_clip] for clip in clips]
        labels = [
            frame_labels(dataset.events[position], len(clip), step)
            for position, clip in zip(positions, clips, strict=True)
        ]
        # A clip's manifest row is repeated for each of its frames.
        rows = dataset.rows.iloc[np.repeat(positions, lengths_of(clips))][["patient"]]
        return rows.assign(label=np.concatenate(labels)).rename_axis("row").reset_index(), clips

    def objective(self, settings: Settings) -> Objective:
        return frame_auc

    def fit_decisions(
        self, model: SavedModel, scored: DevelopmentScores, settings: Settings
    ) -> SavedModel:
        """Return the detector with a threshold for frames, and a rule that finds whole coughs."""
        rows = scored.rows
        clips = scored.clips
        scores = scored.scores
        assert isinstance(rows, MarkedRows)
        step = model.candidate.features.step
        lengths = lengths_of(clips)
        # `HeldOut` takes one row for each score, so each frame becomes a row. It has a label of its
        # own, and the patient and inner fold of its clip.
        by_frame = DevelopmentRows(
            rows.examples(clips, step).targets,
            np.repeat(rows.patients, lengths),
            np.repeat(rows.inner_fold, lengths),
        )
        # Without `protocol.refit`, new audio is scored by the mean of the inner models.
        frames = HeldOut.of(by_frame, scores, averaged=not settings.protocol.refit)
        # `frames` leaves out the clips that are never held out, whose inner fold is negative.
        held_out_rows = np.flatnonzero(rows.inner_fold >= 0)
        marked = [rows.events[row] for row in held_out_rows.tolist()]
        scores_by_recording = unpack(frames.scores, lengths[held_out_rows])
        rule = choose_event_rule(scores_by_recording, marked, step)
        return replace(
            model, thresholds={"frame": frames.threshold(settings.threshold)}, event_rule=rule
        )

    def threshold(self, model: SavedModel) -> float:
        return model.thresholds["frame"]

    def evaluate(
        self, tests: Iterable[FoldTest], winners: list[Winner], cohort: Cohort, settings: Settings
    ) -> Evaluation:
        assert isinstance(cohort.dataset, MarkedDataset)
        return evaluation.evaluate_frames(tests, winners, cohort.dataset, settings)

    def with_added_figures(self, run: Result, manifest: Path, settings: Settings) -> Summary:
        """Refuse, naming the key that was given. The caller has at least one of the two."""
        raise InputError(
            _NOT_FOR_FRAMES.format("subgroups" if settings.subgroups else "prevalence")
        )

    def tables(self, summary: Summary, rule: str) -> list[Table]:
        return tables.detector_tables(summary)

    def methods(self, run: Result, thresholds: list[str]) -> list[str]:
        return [
            *thresholds,
            # These are the three fields of `EventRule`. "The level" is its threshold.
            "Smoothing, the level and the shortest duration of a cough were chosen on the same "
            "recordings; a detected cough was correct if it began within 200 ms of a marked one.",
        ]
