"""The commands as Python functions.

Keys are those of the command line, nested (`search={"trials": 8}`) or dotted
(`**{"search.trials": 8}`). A list given to a searchable key is a choice. `docs/configuration.md`
lists every key. The examples use a manifest `study.csv`, a finished run in `first`, and a
manifest `clinic.csv` of another clinic's negatives.
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tbsearch.base.progress import Listener
from tbsearch.config.options import parse
from tbsearch.results.result import Result, load
from tbsearch.results.status import status
from tbsearch.spaces.shipped import DEFAULT_SPACE

if TYPE_CHECKING:
    from tbsearch.apply.adapt import AdaptedModel
    from tbsearch.apply.check import Check
    from tbsearch.apply.predict import Prediction
    from tbsearch.exporting.record import Export
    from tbsearch.reporting.comparison import Comparison

# Each function imports its work only when it is called, since torch and Ray are slow to load.

# These imported names are part of the API too. Listing them lets type checkers see that.
__all__ = ["Result", "load", "status"]
PathLike = str | Path


class _WarningListener(Listener):
    """Turns a command's warnings into Python's, and ignores its notes and progress."""

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)


def run(space: PathLike = DEFAULT_SPACE, data: PathLike | None = None, **keys: Any) -> Result:
    """Search a space, promote one winner per outer fold, and test the winners.

    Args:
        space: The name of a shipped space, or a space file. The default is `auto`.
        data: The manifest. Without one, a synthetic cohort is generated.
        **keys: Settings such as `out`, `seed`, `folds`, `search` and `threshold`; and values for
            the space's `features`, `augment`, `model` and `train` keys.

    Returns:
        The finished run. Its folder is `out`, or a new one under `runs/`.

    Raises:
        InputError: A key, the space or the data is wrong. Nothing was trained.
        SearchError: The search could not be finished, as when every trial of a fold fails.

    Examples:
        >>> result = tbsearch.run("logistic", "study.csv", search={"trials": 2}, out="second")
        >>> list(result.metrics)
        ['mean', 'std', 'ci_low', 'ci_high']
    """
    from tbsearch.workflow.search import run_search

    if data is not None:
        keys = {"data": data, **keys}
    return run_search(space, keys, _WarningListener())


def pretrain(space: PathLike, data: PathLike, **keys: Any) -> Path:
    """Pre-train every architecture of a space once, for use in later searches.

    Args:
        space: The name of a shipped space of networks, or a space file.
        data: A manifest with label 1 for a cough and 0 for any other sound. Masked pre-training
            needs no labels.
        **keys: `out`, the `pretrain` settings, and values for the space's keys.

    Returns:
        The folder to give as `pretrain.weights`.

    Raises:
        InputError: A key, the space or the data is wrong. Nothing was trained.
        SearchError: The training failed.

    Examples:
        >>> small = {"model": {"layers": 1, "width": 8}, "features": {"kind": "mel", "size": 20}}
        >>> quick = {"epochs": 1, "lr": 0.01}
        >>> tbsearch.pretrain("bilstm", "study.csv", pretrain=quick, out="weights", **small).name
        'weights'
    """
    from tbsearch.workflow.pretrain import run_pretraining

    return run_pretraining(space, {"data": data, **keys}, _WarningListener())


def resume(path: PathLike, **keys: Any) -> Result | Path:
    """Finish a search or pre-training that was stopped, or give a search a larger budget.

    Args:
        path: The run folder.
        **keys: A higher `search.trials`, `search.time` or `sfs.max_features`, or `retry=True`
            to try the failed trials again. Also the keys that change no result: paths, `storage`,
            `search.parallel`, `resources`, `cache`, `mlflow` and `report`.

    Returns:
        What `run` or `pretrain` would have returned.

    Raises:
        InputError: The folder is in use, or its data, settings or models have changed.
        SearchError: The search could not be finished.

    Examples:
        >>> tbsearch.resume("first").summary["trials"]["failed"]
        0
    """
    from tbsearch.workflow.resume import resume_job

    return resume_job(Path(path), keys, _WarningListener())


def import_dataset(
    kind: str, folder: PathLike, out: PathLike | None = None, **keys: Any
) -> pd.DataFrame:
    """Make the manifest of a public dataset that you have downloaded.

    Args:
        kind: The dataset's layout, such as `coda`, `tbscreen`, `coswara` or `folders`.
        folder: Where it was unpacked.
        out: A new CSV file for the manifest.
        **keys: `layout` for `folders`, such as `class/site/patient`; `corrections` for `cidrz`;
            `sounds="all"` for `coswara`.

    Returns:
        The manifest, with absolute paths. Rows that were left out are counted in warnings.

    Raises:
        InputError: The kind is unknown, the folder has another layout, or `out` exists.

    Examples:
        >>> list(tbsearch.import_dataset("folders", "by_class"))
        ['path', 'patient', 'label']
    """
    from tbsearch.data.importers import importing

    options = parse(importing.ImportOptions, {"out": out, **keys})
    return importing.import_dataset(kind, Path(folder), options, _WarningListener())


def check(data: PathLike, **keys: Any) -> "Check":
    """Describe a dataset, its faults and the quality of its audio, without training anything.

    Args:
        data: A manifest, an audio file, or a folder of audio files.
        **keys: `out` for a manifest of the good rows, `files` for each file's measures, and
            `model` for a detector. The limits `min_volume_db`, `max_clipping`,
            `min_background_db` and `min_cough`. The `data` and `cache` settings.

    Returns:
        The tables `sites`, `formats`, `files`, `shortcuts` and `dropped`; the `precision` to expect
        of so many patients; and `warnings`.

    Raises:
        InputError: A key is wrong, or the manifest cannot be read at all. Faults in single rows
            are listed in `dropped` instead.

    Examples:
        >>> len(tbsearch.check("study.csv").dropped)
        0
    """
    from tbsearch.apply import check

    options = parse(check.CheckOptions, {"data": data, **keys})
    return check.check(options, _WarningListener())


def segment(data: PathLike, model: PathLike | None = None, **keys: Any) -> pd.DataFrame:
    """Find the coughs in recordings of any length.

    Args:
        data: A manifest, an audio file, or a folder in which each file is one person.
        model: The folder of a finished detection run, or `yamnet.h5`. Without one, loud
            bursts count as coughs.
        **keys: `fold` to use one winner; `out`, `scores`, `labels` and `joined` for files to
            write; and the `data` settings.

    Returns:
        A manifest with one row per cough.

    Raises:
        InputError: A key or a recording is faulty, an output exists, or `model` is a classifier.

    Examples:
        >>> list(tbsearch.segment("recording.wav"))
        ['path', 'start', 'end', 'patient']
    """
    from tbsearch.apply import segment

    options = parse(segment.SegmentOptions, {"data": data, "model": model, **keys})
    return segment.segment(options, _WarningListener())


def predict(model: PathLike, data: PathLike, **keys: Any) -> "Prediction":
    """Score new patients with a run's model. This is for research, and is not a diagnosis.

    Args:
        model: The folder of a finished classification run, or of an adapted model.
        data: A manifest, an audio file, or a folder in which each file is one person.
        **keys: `out` for a file of scores; `threshold` for a number or another rule; `segment`
            to cut the coughs out first, by `"energy"` or with a detector; `fold` for one fold's
            winner, or `"all"` for their mean; `site="known"` for the study's own sites, after
            `folds.kind=site`; `subgroups` and `prevalence`; `same_ids=False` if
            ids only happen to match the run's; `encoder` if its weights have moved; and the `data`
            settings.

    Returns:
        The `table` of scores, decisions and warnings, and a `summary`. With labels, that has
        metrics, and with `out` too there is a `report`.

    Raises:
        InputError: A key or the data is faulty, an output exists, or `model` is a detector.

    Examples:
        >>> list(tbsearch.predict("first", "recording.wav").table)
        ['patient', 'score', 'decision', 'warning']
    """
    from tbsearch.apply import predict

    options = parse(predict.PredictOptions, {"model": model, "data": data, **keys})
    prediction = predict.predict(options, _WarningListener())
    # `predict` returns these warnings in its summary, and does not send them to the listener.
    for warning in prediction.summary["warnings"]:
        _WarningListener().warn(warning)
    return prediction


def adapt(model: PathLike, data: PathLike, out: PathLike, **keys: Any) -> "AdaptedModel":
    """Make a model for one clinic, by setting its thresholds on local people. It trains nothing.

    Args:
        model: The folder of a finished classification run. It is left as it is.
        data: A manifest of the clinic's people: negatives, any positives, or people without labels.
        out: A new folder, which `predict` and `export` then take as the model.
        **keys: `threshold` for another rule than the run's; `referral` for the share of people to
            refer; `prevalence` for the share that has the disease; and `fold`, `site`, `segment`,
            `same_ids`, `encoder` and the `data` settings, as for `predict`.

    Returns:
        The model's `path`, and a `summary` of what the local people can and cannot show.

    Raises:
        InputError: A key is wrong, `out` exists, the people are too few, or their audio is faulty.

    Examples:
        >>> tbsearch.adapt("first", "clinic.csv", "clinic").summary["sensitivity"]
        'unverified'
    """
    from tbsearch.apply import adapt

    options = parse(adapt.AdaptOptions, {"model": model, "data": data, "out": out, **keys})
    return adapt.adapt(options, _WarningListener())


def export(path: PathLike, out: PathLike, **keys: Any) -> "Export":
    """Write a run's model as one ONNX file that scores raw audio, with a model card beside it.

    Args:
        path: The folder of a finished run.
        out: A new `.onnx` file.
        **keys: `fold`, `site` and `threshold` as for `predict`,
            `precision="int8"` for a smaller file,
            and `data` if the run's manifest has moved, or `encoder` if its weights have.

    Returns:
        The paths of the file and its `card`, its `megabytes`, its `milliseconds` for a cough, and
        the `largest_difference` between its scores and those of `predict`.

    Raises:
        InputError: A key is wrong, an output exists, or a winner cannot be exported.
        SearchError: The exported model's scores do not match. Nothing was written.

    Examples:
        >>> tbsearch.export("first", "model.onnx", fold=0).card.name
        'model.card.md'
    """
    from tbsearch.exporting.options import parse_export_options

    # The keys are checked first, so that a mistake is reported without the slow import.
    options = parse_export_options({"out": out, **keys})
    from tbsearch.exporting import export

    return export.export(Path(path), options, _WarningListener())


def report(path: PathLike, **keys: Any) -> Path:
    """Write a finished run's report again.

    Args:
        path: The run folder.
        **keys: `subgroups`, for columns of the manifest to add results by; `prevalence`, for
            predictive values at another than the study's; and `data`, if the manifest has moved.

    Returns:
        The path of `report.html`.

    Raises:
        InputError: The run is unfinished or in use, or a column is missing.

    Examples:
        >>> tbsearch.report("first", subgroups="sex").name
        'report.html'
    """
    from tbsearch.analysis import finished

    return finished.report(Path(path), keys, _WarningListener())


def compare(*paths: PathLike, out: PathLike | None = None) -> "Comparison":
    """Set runs or external validations side by side, with paired intervals against the first.

    Args:
        *paths: Two or more folders of runs on the same splits, or files of scores that `predict`
            wrote for one labelled cohort.
        out: A new `.csv` or `.tex` file for the table.

    Returns:
        The `figures`, with a row per run, and the runs' `warnings`.

    Raises:
        InputError: A run is unfinished, or the runs differ in their task, splits or labels.

    Examples:
        >>> tbsearch.compare("first", "first").figures["difference"].tolist()
        [0.0, 0.0]
    """
    from tbsearch.reporting import comparison

    options = parse(comparison.CompareOptions, {"out": out})
    return comparison.compare([Path(path) for path in paths], options)


def audit(kind: str, path: PathLike, **keys: Any) -> dict[str, Any]:
    """Repeat a finished search on altered data, to see how far its AUC can be trusted.

    Args:
        kind: `permutation`, `identity`, `splits` or `learning-curve`.
        path: The run folder. An audit that was stopped goes on where it was.
        **keys: `repeats`, and the keys that change no result, as for `resume`.

    Returns:
        The content of `audit.json`.

    Raises:
        InputError: The audit does not suit the run, or the run's data has changed.
        SearchError: One of the searches could not be finished.

    Examples:
        >>> len(tbsearch.audit("permutation", "first", repeats=1)["repeats"])
        1
    """
    from tbsearch.analysis import audit

    return audit.audit(kind, Path(path), keys, _WarningListener()).to_dict()


def explain(kind: str, path: PathLike, **keys: Any) -> Path:
    """Draw what a winner responds to, and add the figure to the report.

    Args:
        kind: `attention`, `idealised`, `embeddings`, `bands` or `filters`.
        path: The run folder.
        **keys: `fold`, which is 0 unless given; and `data`, if the manifest has moved.

    Returns:
        The folder with `figure.svg` and `values.csv`.

    Raises:
        InputError: The explanation does not suit the winner, or the run's data has changed.

    Examples:
        >>> tbsearch.explain("embeddings", "first").name
        'embeddings_fold_0'
    """
    from tbsearch.analysis import explain

    return explain.explain(kind, Path(path), keys, _WarningListener())
