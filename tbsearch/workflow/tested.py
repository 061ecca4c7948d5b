"""What the final evaluation hands to the code that measures one kind of task."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tbsearch.results.saved_model import SavedModel
from trainables.examples import Array, Clips


@dataclass(frozen=True)
class Tested:
    fold: int
    model: SavedModel
    rows: pd.DataFrame
    positions: Array
    clips: Clips

    def table(self, patients: object, labels: object, scores: object, kind: str) -> pd.DataFrame:
        """Rows of a predictions file, decided at the model's threshold for that `kind` of score."""
        columns = {"patient": patients, "label": labels, "score": scores}
        table = pd.DataFrame(
            {"outer_fold": self.fold, **{k: np.asarray(v) for k, v in columns.items()}}
        )
        return table.assign(decision=(table["score"] >= self.model.thresholds[kind]).astype(int))
