"""How well things other than the sound tell the label: a model would learn them instead."""

from pathlib import Path

import numpy as np
import pandas as pd

from tbsearch.data.audio.measures import BANDS
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import one_exam_each
from tbsearch.protocol.cross_fitting import dealt_by_label
from tbsearch.results.summary import Shortcut
from tbsearch.stats.association import SIGNIFICANT, association, rank_sum_test
from tbsearch.stats.metrics import auc, auc_within, midranks
from trainables.estimators.elastic_net import ElasticNetLogistic
from trainables.examples import Array

_LEAST_AUC = 0.6
_EMPTY_BAND_DB = -60.0
_PARTS = 5
_TOGETHER = "all of these together"
_LACK = "lack of "
_LEARNT = {
    "clip length": "how the clips were cut or padded",
    "share of silence": "how the clips were cut or padded",
    "peak level": "the gain or the distance to the microphone",
    "number of clips": "how many clips a person gave",
}
"""What a model may learn. For everything else, it is the recording device."""


def find_shortcuts(dataset: Dataset) -> list[Shortcut]:
    """Return each shortcut that varies between labelled patients, and then all together.

    One exam stands for each patient, since the tests of chance need independent rows.
    """
    labels = one_exam_each(dataset.exams[dataset.exams["label"] >= 0])["label"]
    if labels.nunique() < 2:
        return []
    amounts, formats = (table.loc[labels.index] for table in _facts(dataset))
    amounts, formats = (table.loc[:, table.nunique() > 1] for table in (amounts, formats))
    tests = 2 * amounts.shape[1] + formats.shape[1]
    y = labels.to_numpy()
    found = []
    for name, values in amounts.items():
        # One class may also lie in the middle, as when its clips were all cut to one length.
        ranks = midranks(values.to_numpy()[None])[0]
        strength, p_value = max(rank_sum_test(y, v) for v in (ranks, np.abs(ranks - ranks.mean())))
        found.append(Shortcut(name=name, auc=strength, p_value=min(p_value * tests, 1)))
    for name, values in formats.items():
        strength = float(auc(y, labels.groupby(values).transform("mean").to_numpy()))
        p_value = min(association(values, labels) * tests, 1)
        found.append(Shortcut(name=name, auc=strength, p_value=p_value))
    if len(found) > 1 and labels.value_counts().min() >= _PARTS:
        columns = pd.get_dummies(amounts.rank().join(formats), columns=list(formats)).to_numpy(
            float
        )
        found.append(Shortcut(name=_TOGETHER, auc=_cross_validated_auc(columns, y), p_value=None))
    return found


def shortcut_warnings(shortcuts: list[Shortcut]) -> list[str]:
    """Return one warning for all shortcuts that tell the label beyond chance, if any does."""
    strong = [s for s in shortcuts if s.p_value is not None and s.p_value < SIGNIFICANT]
    strong = sorted((s for s in strong if s.auc >= _LEAST_AUC), key=lambda s: -s.auc)
    if not strong:
        return []
    first = strong[0]
    others = ", ".join(f"{s.name} ({s.auc:.2f})" for s in strong[1:])
    learnt = _LEARNT.get(first.name, "the recording device")
    if first.name.startswith(_LACK):
        learnt = "which kinds of sound a person gave"
    too = f" So does the {others}." if others else ""
    return [
        f"The {first.name} alone predicts the label, with AUC {first.auc:.2f}.{too} A model may "
        f"learn {learnt}, and not the cough."
    ]


def _facts(dataset: Dataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each exam's amounts, as medians over its clips, and its formats and kinds of sound."""
    measures = dataset.measures
    tops = np.array([top for _, top in BANDS.values()])
    amounts = pd.DataFrame(
        {
            "clip length": measures["log_seconds"].round(4),
            "share of silence": 1 - measures["active"],
            "peak level": measures["peak_db"].round(1),
            "bandwidth": np.where(measures[list(BANDS)] > _EMPTY_BAND_DB, tops, 0).max(axis=1),
        }
    ).groupby(level=0)
    formats = pd.DataFrame(
        [(c.sample_rate, c.channels, Path(c.recording.path).suffix.lower()) for c in dataset.clips],
        measures.index,
        ["sample rate", "number of channels", "file type"],
    ).astype(str)
    varied = formats.loc[:, formats.nunique() > 1].groupby(level=0)
    formats = varied.agg(lambda own: " and ".join(sorted(set(own)))).reindex(amounts.size().index)
    if dataset.sounds is not None:
        lacks = pd.crosstab(measures.index, dataset.sounds) == 0
        formats = formats.join(lacks.add_prefix(_LACK))
    return amounts.median().assign(**{"number of clips": amounts.size()}), formats


def _cross_validated_auc(columns: Array, labels: Array) -> float:
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    parts = dealt_by_label(labels, _PARTS)
    scores = np.zeros(len(labels))
    for part in range(_PARTS):
        model = ElasticNetLogistic().fit(columns[parts != part], labels[parts != part])
        scores[parts == part] = model.predict_proba(columns[parts == part])[:, 1]
    return float(auc_within(labels, scores, parts))
