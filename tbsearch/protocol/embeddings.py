"""Checks a study's embeddings for labels and ids, and describes what is usual in them."""

import numpy as np
import pandas as pd

from tbsearch.base.files import digest
from tbsearch.base.records import Record
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import visit_ids
from tbsearch.data.tables.clinical_checks import identifies_people
from tbsearch.errors import InputError
from tbsearch.protocol.fusion import GIVEAWAY_AUC
from tbsearch.protocol.profile import UsualRange
from tbsearch.stats.metrics import auc
from trainables.examples import Array, state_digest

_FEWEST_PATIENTS = 10
"""With fewer patients than this, `refuse_labels_and_ids` checks nothing."""
_FARTHEST = 10
"""The cap on one feature's distance, in standard deviations, so that no wild feature dominates."""
_FAR_MARGIN = 1.5
"""An exam's distance is unusual if it is above the top of the usual range times this."""
_NEAR_MARGIN = 2.25
"""It is unusual too if it is below the bottom of that range divided by this."""


class EmbeddingProfile(Record):
    """What a model knows of one file of `data.embeddings`. It names nobody."""

    columns: list[str]
    means: list[float]
    deviations: list[float]
    """Each column's standard deviation over the study's clips. `means` has each one's mean."""
    distance: UsualRange
    """The range of the exams' distances from those means, in deviations."""

    @staticmethod
    def of(embeddings: pd.DataFrame) -> "EmbeddingProfile":
        """Describe a table of clips x features, whose index is each clip's exam id."""
        values = embeddings.to_numpy(np.float64)
        means = _rounded(values.mean(axis=0), digits=7)
        deviations = _rounded(values.std(axis=0), digits=3)
        distance = UsualRange.of(_distances(embeddings, means, deviations).to_numpy())
        return EmbeddingProfile(
            columns=list(embeddings.columns), means=means, deviations=deviations, distance=distance
        )

    def is_unusual(self, embeddings: pd.DataFrame) -> pd.Series:
        """Return whether each exam lies much further from the mean than the study's, or nearer.

        Either suggests that the embeddings were scaled or normalised in another way than the
        study's.
        """
        distances = _distances(embeddings, self.means, self.deviations)
        too_near = distances < self.distance.low / _NEAR_MARGIN
        too_far = distances > self.distance.high * _FAR_MARGIN
        return too_near | too_far


def embedding_digests(dataset: Dataset) -> dict[str, str]:
    """Return a digest of the column names and values of each file of embeddings.

    They show whether the embeddings have changed since a run began.
    """
    return {
        f"embeddings {name}": digest(list(table), state_digest({name: table.to_numpy()}))
        for name, table in dataset.embeddings.items()
    }


def refuse_labels_and_ids(dataset: Dataset) -> None:
    """Raise `InputError` for a feature that is the label, or that numbers the people or rows."""
    labels = dataset.rows["label"].to_numpy()
    patients = dataset.rows["patient"].to_numpy()
    if len(dataset.patients) < _FEWEST_PATIENTS:
        return
    for name, table in dataset.embeddings.items():
        by_label = table.groupby(labels)
        constant_in_each_class = (by_label.min() == by_label.max()).all()
        # A column with the same value everywhere is constant in each class too, but is harmless.
        is_label = constant_in_each_class & (table.min() < table.max())
        if is_label.any():
            raise InputError(
                f"data.embeddings: the column {is_label.idxmax()} of {name} is the label: it has "
                "one value for all positives and another for all negatives. Leave it out."
            )
        whole_number_columns = table.columns[(table % 1 == 0).all()]
        for column in whole_number_columns:
            if _numbers_people(table[column].to_numpy(), patients):
                raise InputError(
                    f"data.embeddings: the column {column} of {name} numbers the patients or the "
                    "rows. A model would learn their order, and not their sound. Leave it out."
                )


def giveaway_warnings(dataset: Dataset) -> list[str]:
    """Return a warning for each file in which one feature nearly gives the label away."""
    if set(dataset.rows["label"]) != {0, 1}:  # An AUC needs both classes.
        return []
    warnings = []
    for name, table in dataset.embeddings.items():
        means = table.groupby(visit_ids(dataset.levels).to_numpy()).mean()
        aucs = auc(dataset.visits["label"][means.index].to_numpy(), means.to_numpy().T)
        # A feature that falls with the label gives it away as much as one that rises with it.
        strengths = np.maximum(aucs, 1 - aucs)
        if strengths.max() >= GIVEAWAY_AUC:
            warnings.append(
                f"The column {table.columns[strengths.argmax()]} of the embeddings {name} alone "
                f"gives AUC {strengths.max():.2f}: it may give the label away. That is so if it is "
                "the label, or if its encoder was trained on these patients."
            )
    return warnings


def _numbers_people(numbers: Array, patients: Array) -> bool:
    """Return whether a column of whole numbers looks like ids of the patients or of the rows."""
    pairs = pd.DataFrame({"patient": patients, "number": numbers}).drop_duplicates()
    # A number that is the same for all of a patient's clips, and for nobody else, is an id. That
    # shows only if some patient has several clips.
    one_for_each_patient = pairs["patient"].is_unique and pairs["number"].is_unique
    if one_for_each_patient and len(pairs) < len(numbers):
        return True
    # The column may be a copy of the manifest's numeric ids.
    if (pd.to_numeric(pairs["patient"], errors="coerce") == pairs["number"]).all():
        return True
    # n measurements within a range of r whole numbers have about n^2 / (2 r) tied pairs. If over
    # ten such pairs are expected and there is none, the numbers were handed out, not measured.
    values = pairs["number"]
    if values.is_unique and len(values) ** 2 > 20 * np.ptp(values):
        return True
    # Last come the signs of ids in a clinical column, such as barcodes. That check reads text.
    return identifies_people(values.map("{:.0f}".format))


def _distances(embeddings: pd.DataFrame, means: list[float], deviations: list[float]) -> pd.Series:
    """Return each exam's distance from `means` in deviations, averaged over features and clips."""
    # A feature that was constant in the study is divided by infinity, and so adds nothing.
    spread = np.where(np.array(deviations) > 0, deviations, np.inf)
    by_clip = np.minimum(np.abs(embeddings.to_numpy() - means) / spread, _FARTHEST).mean(axis=1)
    return pd.Series(by_clip, embeddings.index).groupby(level=0).mean()


def _rounded(values: Array, digits: int) -> list[float]:
    """Round to so many significant digits."""
    return [float(f"{value:.{digits}g}") for value in values]
