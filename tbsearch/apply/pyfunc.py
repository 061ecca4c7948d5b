"""The loader that `mlflow.pyfunc.load_model` calls for a winner."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from tbsearch.apply.coughs import find_coughs
from tbsearch.apply.detector import Detector
from tbsearch.apply.scoring import score_patients
from tbsearch.data.manifest import manifest_of
from tbsearch.data.table import column_name
from tbsearch.data.table_formats import as_text
from tbsearch.errors import InputError
from tbsearch.results.saved_model import SavedModel
from tbsearch.settings import Data


@dataclass(frozen=True)
class Winner:
    model: SavedModel

    def predict(self, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        """From a manifest as a table, to the table that `predict` or `segment` would write."""
        cells = pd.DataFrame(model_input).astype(object)
        cells = cells.where(cells.notna(), None).map(lambda value: as_text(value).strip())
        cells = cells.rename(columns=lambda name: column_name(str(name))).reset_index(drop=True)
        if "path" not in cells:
            raise InputError("The model's input needs a column path, with one audio file per row")
        manifest = manifest_of(Path("the input"), cells.astype(object), False, False, Data())
        if self.model.event_rule:
            return find_coughs(Detector([self.model]), manifest, Data()).table
        dataset, scores = score_patients([self.model], manifest, Data())
        for warning in dataset.warnings:
            warnings.warn(warning, stacklevel=2)
        return scores


def _load_pyfunc(path: str) -> Winner:
    return Winner(SavedModel.load(Path(path)))
