"""Cuts a fold's development rows out of a dataset."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.features.sample_rate import common_rate
from tbsearch.protocol.development import DevelopmentRows
from tbsearch.protocol.splits import Fold
from trainables.examples import Array


@dataclass(frozen=True)
class Development:
    """A fold's development rows, and their positions in the dataset."""

    positions: Array
    """Where the fold's development clips are in the dataset. Workers are never sent this."""
    rows: DevelopmentRows
    audio_rate: int
    """The sample rate of these clips, for `features.sample_rate=auto`."""
    exams: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The exams of these clips, as rows of `Dataset.exams`. `rows.exams` has positions in it."""


def development(dataset: Dataset, fold: Fold) -> Development:
    """Return the part of a dataset that a fold develops its models on."""
    positions = fold.development_positions(dataset)
    part = dataset.at(positions)
    # Patients and exams are numbered within the development set, so the rows hold no ids.
    patients = fold.development.index.get_indexer(part.rows["patient"]).astype(np.int64)
    exams = part.exams.index.get_indexer(part.exam_of_clip).astype(np.int64)
    rows = DevelopmentRows(
        labels=part.rows["label"].to_numpy(np.int64),
        patients=patients,
        inner_fold=fold.development.to_numpy(np.int64)[patients],
        exams=exams,
        shares=part.by_clip("weight") if "device" in part.levels else None,
        sounds=part.sounds,
    )
    rate = common_rate([clip.sample_rate for clip in part.clips])
    return Development(positions, rows, rate, part.exams)
