"""How well things other than the sound tell the label: a model would learn them instead.

Such a thing is a *shortcut*. It is an *amount*, such as the length of a person's clips, or a
*format*, which is a category such as the file type.
"""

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
"""A shortcut with a lower AUC is not warned of, however significant it is."""
_EMPTY_BAND_DB = -60.0
"""A band of frequencies counts as empty unless its share of a clip's power is above this."""
_PARTS = 5
"""The number of parts in the cross-validation of all shortcuts together."""
_TOGETHER = "all of these together"
_LACK = "lack of "
"""Before the name of a kind of sound, it names the shortcut of having no clip of that kind."""
_LEARNT = {
    "clip length": "how the clips were cut or padded",
    "share of silence": "how the clips were cut or padded",
    "peak level": "the gain or the distance to the microphone",
    "number of clips": "how many clips a person gave",
}
"""By shortcut: what the warning says that a model may learn in place of the cough."""


def find_shortcuts(dataset: Dataset) -> list[Shortcut]:
    """Return each shortcut that varies between labelled patients, and then all together.

    One exam (one visit on one device) stands for each patient, since the tests of chance need
    independent rows. Unlabelled exams, whose label is -1, are left out.
    """
    labels = one_exam_each(dataset.exams[dataset.exams["label"] >= 0])["label"]
    if labels.nunique() < 2:
        return []
    amounts, formats = _facts(dataset)
    amounts = _varying_columns(amounts.loc[labels.index])
    formats = _varying_columns(formats.loc[labels.index])
    # Each amount gets two tests, and each format one. So many tests give more chances of a
    # small p-value, so each p-value is multiplied by their number (Bonferroni's correction).
    test_count = 2 * amounts.shape[1] + formats.shape[1]
    y = labels.to_numpy()
    shortcuts = []
    for name, values in amounts.items():
        ranks = midranks(values.to_numpy()[None])[0]  # `midranks` ranks each row of a matrix.
        # One class may also lie in the middle, as when its clips were all cut to one length.
        distances_from_middle = np.abs(ranks - ranks.mean())
        # Each test returns an AUC and a p-value. The pair with the higher AUC is kept.
        strength, p_value = max(rank_sum_test(y, ranks), rank_sum_test(y, distances_from_middle))
        shortcuts.append(Shortcut(name=name, auc=strength, p_value=min(p_value * test_count, 1)))
    for name, values in formats.items():
        # Categories have no order, so a patient is scored by the share of positives in theirs.
        prevalence_by_format = labels.groupby(values).transform("mean")
        strength = float(auc(y, prevalence_by_format.to_numpy()))
        p_value = min(association(values, labels) * test_count, 1)
        shortcuts.append(Shortcut(name=name, auc=strength, p_value=p_value))
    # Every part of the cross-validation needs a patient of each class.
    if len(shortcuts) > 1 and labels.value_counts().min() >= _PARTS:
        # Amounts enter as ranks, and each category of a format as a column of 0 and 1.
        columns = pd.get_dummies(amounts.rank().join(formats), columns=list(formats))
        strength = _cross_validated_auc(columns.to_numpy(float), y)
        shortcuts.append(Shortcut(name=_TOGETHER, auc=strength, p_value=None))
    return shortcuts


def _varying_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, table.nunique() > 1]


def shortcut_warnings(shortcuts: list[Shortcut]) -> list[str]:
    """Return one warning for all shortcuts that tell the label beyond chance, if any does."""
    significant = [s for s in shortcuts if s.p_value is not None and s.p_value < SIGNIFICANT]
    strong = [shortcut for shortcut in significant if shortcut.auc >= _LEAST_AUC]
    strong.sort(key=lambda shortcut: -shortcut.auc)
    if not strong:
        return []
    first = strong[0]  # The strongest.
    others = ", ".join(f"{s.name} ({s.auc:.2f})" for s in strong[1:])
    # Bandwidth, sample rate, number of channels and file type all point to the device.
    learnt = _LEARNT.get(first.name, "the recording device")
    if first.name.startswith(_LACK):
        learnt = "which kinds of sound a person gave"
    too = f" So does the {others}." if others else ""
    return [
        f"The {first.name} alone predicts the label, with AUC {first.auc:.2f}.{too} A model may "
        f"learn {learnt}, and not the cough."
    ]


def _facts(dataset: Dataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return two tables with a row for each exam: its amounts and its formats.

    Amounts are numbers, such as the median length of its clips. Formats are categories, such as
    the file type, or whether a kind of sound is lacking.
    """
    measures = dataset.measures  # A row for each clip, under the id of its exam.
    band_tops = np.array([top for _, top in BANDS.values()])
    is_filled = measures[list(BANDS)] > _EMPTY_BAND_DB
    # Only the ranks of amounts are used. So length is left as its logarithm, and the rounding ties
    # lengths within about 0.01% and peaks within about 0.1 dB, which would otherwise rank apart.
    # Bandwidth is the upper edge, in Hz, of the highest band that is not empty.
    amounts_by_clip = pd.DataFrame(
        {
            "clip length": measures["log_seconds"].round(4),
            "share of silence": 1 - measures["active"],
            "peak level": measures["peak_db"].round(1),
            "bandwidth": np.where(is_filled, band_tops, 0).max(axis=1),
        }
    )
    amounts_by_exam = amounts_by_clip.groupby(level=0)
    amounts = amounts_by_exam.median().assign(**{"number of clips": amounts_by_exam.size()})
    formats_by_clip = pd.DataFrame(
        [(c.sample_rate, c.channels, Path(c.recording.path).suffix.lower()) for c in dataset.clips],
        index=measures.index,
        columns=["sample rate", "number of channels", "file type"],
    ).astype(str)
    formats_by_exam = _varying_columns(formats_by_clip).groupby(level=0)
    # An exam whose clips differ in a format gets a category of its own, such as ".mp3 and .wav".
    formats = formats_by_exam.agg(lambda values: " and ".join(sorted(set(values))))
    formats = formats.reindex(amounts.index)  # A row for each exam, even with no columns.
    if dataset.sounds is not None:
        lacks = pd.crosstab(measures.index, dataset.sounds) == 0
        formats = formats.join(lacks.add_prefix(_LACK))
    return amounts, formats


def _cross_validated_auc(columns: Array, labels: Array) -> float:
    """Return the held-out AUC of a logistic regression on `columns`, which is patients x columns.

    Each part is scored by a different model, so only patients of one part are compared.
    """
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    parts = dealt_by_label(labels, _PARTS)
    scores = np.zeros(len(labels))
    for part in range(_PARTS):
        model = ElasticNetLogistic().fit(columns[parts != part], labels[parts != part])
        scores[parts == part] = model.predict_proba(columns[parts == part])[:, 1]
    return float(auc_within(labels, scores, parts))
