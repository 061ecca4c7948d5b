"""The commands as Python functions.

Keys are those of the command line, nested (`search={"trials": 8}`) or dotted
(`**{"search.trials": 8}`). A list given to a searchable key is a choice.
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tbsearch.options import parse
from tbsearch.progress import Watcher
from tbsearch.results.result import Result, load
from tbsearch.results.status import status
from tbsearch.search.shipped import shipped_spaces

if TYPE_CHECKING:
    from tbsearch.apply.check import Check
    from tbsearch.apply.predict import Prediction
    from tbsearch.reporting.comparison import Comparison

__all__ = ["Result", "load", "status"]
PathLike = str | Path


class _Quiet(Watcher):
    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)


def run(space: PathLike, data: PathLike | None = None, **keys: Any) -> Result:
    """Search `space` on the manifest `data`, or on a synthetic cohort if there is none."""
    from tbsearch.workflow.search import run_search

    return run_search(space, keys if data is None else {"data": data, **keys}, _Quiet())


def pretrain(space: PathLike, data: PathLike, **keys: Any) -> Path:
    """Pre-train every architecture of `space`. Returns the folder for `pretrain.weights`."""
    from tbsearch.workflow.pretrain import run_pretraining

    return run_pretraining(space, {"data": data, **keys}, _Quiet())


def resume(path: PathLike, **keys: Any) -> Result | Path:
    """Finish or extend a job, and return what `run` or `pretrain` would have."""
    from tbsearch.workflow.resume import resume_job

    return resume_job(Path(path), keys, _Quiet())


def spaces() -> dict[str, Path]:
    """The shipped space files by name."""
    return shipped_spaces()


def import_dataset(kind: str, folder: PathLike, out: PathLike | None = None) -> pd.DataFrame:
    """The manifest of a downloaded public dataset."""
    from tbsearch.data.importers import importing

    options = parse(importing.ImportOptions, {"out": out})
    return importing.import_dataset(kind, Path(folder), options, _Quiet())


def check(data: PathLike, **keys: Any) -> "Check":
    """Describe a dataset and the quality of its audio."""
    from tbsearch.apply import check

    return check.check(parse(check.CheckOptions, {"data": data, **keys}), _Quiet())


def segment(data: PathLike, model: PathLike | None = None, **keys: Any) -> pd.DataFrame:
    """A manifest of the coughs that a detection run, or else their energy, finds in recordings."""
    from tbsearch.apply import segment

    options = parse(segment.SegmentOptions, {"data": data, "model": model, **keys})
    return segment.segment(options, _Quiet())


def predict(model: PathLike, data: PathLike, **keys: Any) -> "Prediction":
    """Score new patients with a run's winners. For research: this is not a diagnosis."""
    from tbsearch.apply import predict

    prediction = predict.predict(
        parse(predict.PredictOptions, {"model": model, "data": data, **keys})
    )
    for warning in prediction.summary["warnings"]:
        _Quiet().warn(warning)
    return prediction


def report(path: PathLike, **keys: Any) -> Path:
    """Write a run's `report.html` again."""
    from tbsearch.analysis import finished

    return finished.report(Path(path), keys, _Quiet())


def compare(*paths: PathLike, out: PathLike | None = None) -> "Comparison":
    """Runs on the same splits, with paired intervals against the first."""
    from tbsearch.reporting import comparison

    options = parse(comparison.CompareOptions, {"out": out})
    return comparison.compare(list(map(Path, paths)), options)


def audit(kind: str, path: PathLike, **keys: Any) -> dict[str, Any]:
    """Run or finish an audit, and return the content of its `audit.json`."""
    from tbsearch.analysis import audit

    return audit.audit(kind, Path(path), keys, _Quiet())


def explain(kind: str, path: PathLike, **keys: Any) -> Path:
    """Draw an explanation, and return its folder."""
    from tbsearch.analysis import explain

    return explain.explain(kind, Path(path), keys, _Quiet())
