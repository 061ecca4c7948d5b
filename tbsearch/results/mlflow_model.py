"""Makes a winner's folder an MLflow model, by naming a loader and not by pickling one."""

from importlib import metadata
from pathlib import Path

import yaml

from tbsearch.base.files import write_atomically
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats.triage import NOT_A_DIAGNOSIS


def write_mlflow_model(folder: Path, model: SavedModel) -> None:
    """Write the `MLmodel` file, without MLflow: importing that would cost a search seconds."""
    model_metadata = {
        "notice": NOT_A_DIAGNOSIS,
        "data": "synthetic" if model.synthetic else "real",
        "tbsearch": metadata.version("tbsearch"),
    }
    if model.adaptation:
        model_metadata["adapted"] = model.adaptation.caveat
    # MLflow loads the model by giving the path `data`, this folder, to `loader_module`.
    description = {
        "flavors": {"python_function": {"loader_module": "tbsearch.apply.pyfunc", "data": "."}},
        "metadata": model_metadata,
    }
    write_atomically(folder / "MLmodel", yaml.safe_dump(description))
