"""The loader that `mlflow.pyfunc.load_model` calls for a winner."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.apply.classifiers import with_profile
from tbsearch.apply.coughs import find_coughs
from tbsearch.apply.encoders import with_checked_encoders
from tbsearch.apply.scoring import score_patients
from tbsearch.apply.segmenters import ModelSegmenter
from tbsearch.config.settings import DataSettings
from tbsearch.data.embeddings.files import stacked
from tbsearch.data.embeddings.table import EmbeddingTable
from tbsearch.data.tables.cells import as_text
from tbsearch.data.tables.manifest import Manifest, manifest_of
from tbsearch.data.tables.manifest_columns import level_columns_among
from tbsearch.data.tables.table import column_name
from tbsearch.errors import InputError
from tbsearch.results.saved_model import SavedModel, embeddings_read
from tbsearch.tasks.registry import task_of_model

_Embeddings = dict[str, EmbeddingTable]
"""The vectors that the user computed for each clip, by their name in `data.embeddings`."""


@dataclass(frozen=True)
class PyfuncModel:
    """A saved winner behind MLflow's `pyfunc` interface."""

    model: SavedModel

    def predict(self, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        """Return the table that `predict` or `segment` would write for a manifest table.

        `params` is part of MLflow's interface, and is not used.
        """
        given = pd.DataFrame(model_input).astype(object).reset_index(drop=True)
        embeddings = {
            name: _embeddings(given, name, study.columns)
            for name, study in embeddings_read([self.model]).items()
        }
        # An embedding of the study's that the model does not read need not have a column.
        without_vectors = given.drop(columns=list(self.model.embeddings), errors="ignore")
        cells = _as_cells(without_vectors)
        if "path" not in cells:
            raise InputError("The model's input needs a column path, with one audio file per row")
        # The columns of visits, devices and kinds of sound are found by the study's names for them.
        options = DataSettings(**level_columns_among(cells.columns, self.model.levels))
        manifest = manifest_of(
            # Messages use this name. As a path, it makes audio paths count from the current folder.
            Path("the input"),
            cells,
            labelled=False,
            label_per_patient=False,
            options=options,
        )
        command = _COMMANDS[task_of_model(self.model).command]
        return command(self.model, manifest, embeddings)


def _embeddings(cells: pd.DataFrame, name: str, columns: list[str]) -> EmbeddingTable:
    """Return a column of vectors, whose values are in the order of the study's `columns`."""
    if name not in cells:
        raise InputError(f"The model's input needs a column {name}, with each clip's embedding")
    source = f"the column {name}"
    try:
        vectors = stacked(source, [np.asarray(cell, float) for cell in cells[name]])
    except InputError:
        raise  # It is a `ValueError` too, but its own message is the more exact.
    except (TypeError, ValueError):
        raise InputError(f"{source} must hold a list of numbers in each row") from None
    table = EmbeddingTable.of_vectors(source, vectors, pd.DataFrame(index=cells.index))
    if len(columns) != len(table.columns):
        return table  # Scoring will refuse this table, whose width is not the study's.
    return replace(table, columns=tuple(columns))


def _as_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of objects as if it were read from a CSV file: as text, with gaps empty."""
    gaps_as_none = table.where(table.notna(), None)
    texts = gaps_as_none.map(_as_cell).astype(object)  # `map` may infer a type for strings.
    return texts.rename(columns=lambda name: column_name(str(name)))


def _as_cell(value: Any) -> str:
    """Return a value as text.

    A float with three decimals gets a fourth. Otherwise its point could be read as a separator of
    thousands, and 1.009 as 1009.
    """
    text = as_text(value).strip()
    if not isinstance(value, str) and re.fullmatch(r"-?\d+\.\d{3}", text):
        return f"{text}0"
    return text


def _predict(model: SavedModel, manifest: Manifest, embeddings: _Embeddings) -> pd.DataFrame:
    """Return a classifier's table of scores, and issue its warnings as Python warnings."""
    scored = score_patients([with_profile(model)], manifest, embeddings=embeddings)
    caveats = [model.adaptation.caveat] if model.adaptation else []
    for warning in scored.all_warnings + caveats:
        warnings.warn(warning, stacklevel=3)  # This names the caller of `PyfuncModel.predict`.
    return scored.table


def _segment(model: SavedModel, manifest: Manifest, embeddings: _Embeddings) -> pd.DataFrame:
    """Return a detector's table of coughs. `embeddings` is there only to match `_predict`."""
    return find_coughs(ModelSegmenter([model]), manifest, DataSettings()).table


_COMMANDS = {"predict": _predict, "segment": _segment}
"""By the command that applies a kind of model: the function that does its work here."""


def _load_pyfunc(path: str) -> PyfuncModel:
    """Load a saved winner. MLflow calls this function by its name."""
    return PyfuncModel(with_checked_encoders(SavedModel.load(Path(path))))
