"""`tbsearch check`: what a dataset holds, and how good its audio is, before any search."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import Field

from tbsearch.apply.coughs import load_segmenter
from tbsearch.apply.inputs import is_table, read_audio_or_cells
from tbsearch.apply.segmenters import Segmenter
from tbsearch.base import workers
from tbsearch.base.outputs import refuse_overwriting, written_together
from tbsearch.base.progress import Listener
from tbsearch.config.settings import CacheSettings, DataSettings, FoldSettings, Section, WhoSettings
from tbsearch.data.audio.clips import Clip
from tbsearch.data.audio.quality import clipping_ratio, cough_to_background_db, volume_db
from tbsearch.data.audio.recordings import load_recording
from tbsearch.data.cache import ArrayCache, open_cache
from tbsearch.data.clip_lengths import length_warnings
from tbsearch.data.copies.faults import NEAR_COPY
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import DEVICE, SOUND, levels_of, visit_ids
from tbsearch.data.tables.manifest import UNLABELLED, Manifest, write_manifest
from tbsearch.data.tables.unnamed_levels import unnamed_level_warnings
from tbsearch.errors import InputError
from tbsearch.protocol.embeddings import giveaway_warnings, refuse_labels_and_ids
from tbsearch.protocol.splits import Fold, make_splits
from tbsearch.protocol.splits_file import given_splits
from tbsearch.stats.association import SIGNIFICANT
from tbsearch.stats.bootstrap import class_counts
from tbsearch.stats.planning import Precision, expected_precision
from tbsearch.tasks.classification.confounding import label_association
from tbsearch.tasks.classification.shortcuts import shortcut_warnings
from tbsearch.tasks.interface import Task
from tbsearch.tasks.registry import TASKS, TaskName, task_of_cells


class CheckOptions(Section):
    """The keys of `tbsearch check`, which docs/data.md describes.

    `model` is a cough detector. The `min_` and `max_` keys are limits on a file's quality: see
    `_failures`. `task`, `folds` and `who` are those of the run that the user plans.
    """

    data: DataSettings = DataSettings()
    out: Path | None = None
    files: Path | None = None
    model: Path | None = None
    min_volume_db: float = -50
    max_clipping: float = Field(0.05, ge=0, le=1)
    min_background_db: float | None = None
    min_cough: float | None = Field(None, ge=0, le=1)
    task: TaskName | None = None
    folds: FoldSettings = FoldSettings()
    who: WhoSettings = WhoSettings()
    cache: CacheSettings = Field(default_factory=CacheSettings)


@dataclass(frozen=True)
class Check:
    """What `tbsearch check` found in a dataset."""

    sites: pd.DataFrame
    """Patients, clips and labels by site. Under `data.visit`, the labels count `visits`."""
    formats: pd.DataFrame
    """Clips by sample rate and channels."""
    durations: pd.Series
    """Each clip's length in seconds."""
    files: pd.DataFrame
    """The quality of each file."""
    dropped: pd.DataFrame
    """`row, path, patient, cause`, and whether a run would `refuse` the row."""
    warnings: list[str]
    synthetic: bool
    """Whether the data is tbsearch's generated cohort."""
    refusal: str | None = None
    """Why a run would refuse even the rows that have no fault, as for too few patients."""
    shortcuts: pd.DataFrame = field(default_factory=pd.DataFrame)
    """`name, auc, p_value`: how well things other than the sound tell the label."""
    precision: Precision | None = None
    """The intervals that a run on this many patients can expect."""
    devices: pd.DataFrame = field(default_factory=pd.DataFrame)
    """As `sites`, under `data.device`."""
    sounds: pd.DataFrame = field(default_factory=pd.DataFrame)
    """As `sites`, under `data.sound`."""


def check(options: CheckOptions, listener: Listener) -> Check:
    """Describe a dataset, measure its audio's quality, and write any files that were asked for."""
    dropped_path = options.out.with_suffix(".dropped.csv") if options.out else None
    # The keys are what an error message calls each file.
    outputs = {"out": options.out, "files": options.files, "its list of dropped rows": dropped_path}
    refuse_overwriting(**outputs)
    if options.min_cough is not None and not options.model:
        raise InputError("min_cough needs a detector: model=yamnet.h5 or model=DIR")
    segmenter = load_segmenter(options.model, fold=None, listener=listener)
    cache = open_cache(options.cache)
    manifest, task, refusal = _read(options)
    # Faulty rows are to be listed, so they must not stop the loading.
    skipping_faults = options.data.model_copy(update={"on_error": "skip"})
    dataset = task.load_dataset(manifest, cache, skipping_faults)

    files = _quality_of_files(dataset, cache, segmenter)
    poor = _poor_rows(dataset, files, options)
    faulty = _faulty_rows(dataset, manifest)
    dropped = pd.concat([faulty, poor]).sort_values("row", ignore_index=True)

    clips = pd.DataFrame(
        [(clip.seconds, clip.sample_rate, clip.channels) for clip in dataset.clips],
        columns=["seconds", "sample_rate", "channels"],
    )
    formats = clips.groupby(["sample_rate", "channels"]).size().rename("clips").reset_index()
    refusal = refusal or _refusal_of_rows(dataset, options.folds)
    shortcuts = task.shortcuts(dataset)
    warnings = manifest.warnings + unnamed_level_warnings(manifest, task.label_per_patient)
    if task.label_per_patient:  # This is a classifier's data, whose clips should be single sounds.
        warnings += length_warnings(dataset)
    warnings += shortcut_warnings(shortcuts)
    warnings += _device_warnings(dataset)
    warnings += giveaway_warnings(dataset)
    warnings += manifest.remedies
    if refusal:
        warnings.append(refusal)
    # The expected intervals are those of a classifier's figures, and need valid splits.
    has_precision = task.label_per_patient and not refusal
    findings = Check(
        sites=_counts(dataset, "site", heading="site"),
        formats=formats,
        durations=clips["seconds"],
        files=files,
        dropped=dropped,
        warnings=warnings,
        synthetic=dataset.synthetic,
        refusal=refusal,
        shortcuts=pd.DataFrame(map(dict, shortcuts), columns=["name", "auc", "p_value"]),
        precision=_precision(dataset, options) if has_precision else None,
        devices=_counts_if_present(dataset, DEVICE, heading="device"),
        sounds=_counts_if_present(dataset, SOUND, heading="sound"),
    )
    with written_together(options.files, dropped_path, options.out) as drafts:
        if options.files:
            write_manifest(drafts[options.files], files.round(4))
        if options.out and dropped_path:
            write_manifest(drafts[dropped_path], dropped.drop(columns="refuse"))
            write_manifest(drafts[options.out], manifest.cells.drop(dropped["row"]))
    return findings


def _quality_of_files(dataset: Dataset, cache: ArrayCache, segmenter: Segmenter) -> pd.DataFrame:
    """Return a row of quality measures for each audio file, however many clips are cut from it."""
    clip_by_path = {clip.recording.path: clip for clip in dataset.clips}
    rows = workers.threaded(lambda clip: _quality(clip, cache, segmenter), clip_by_path.values())
    return pd.DataFrame(rows)


def _poor_rows(dataset: Dataset, files: pd.DataFrame, options: CheckOptions) -> pd.DataFrame:
    """Return the rows whose file fails a quality limit. A run would not refuse them."""
    cause_by_path = {
        file["path"]: "; ".join(_failures(file, options)) for file in files.to_dict("records")
    }
    rows = dataset.rows[["path", "patient"]].assign(cause=dataset.rows["path"].map(cause_by_path))
    poor = rows[rows["cause"] != ""]
    return poor.rename_axis("row").reset_index().assign(refuse=False)


def _faulty_rows(dataset: Dataset, manifest: Manifest) -> pd.DataFrame:
    """Return the rows that were skipped in loading, and whether a run would `refuse` each.

    A run tolerates two causes. One is a label that is neither `data.positive` nor `data.negative`
    (`manifest.left_out`). The other is audio that only sounds like a copy, which may be a mistake.
    """
    # A row with several causes has them joined by "; ".
    is_only_near_copy = []
    for cause in dataset.skipped["cause"]:
        is_only_near_copy.append(all(NEAR_COPY in part for part in cause.split("; ")))
    tolerated = dataset.skipped["row"].isin(manifest.left_out) | np.array(is_only_near_copy, bool)
    return dataset.skipped.assign(refuse=~tolerated)


def _device_warnings(dataset: Dataset) -> list[str]:
    """Warn if a test finds that the label depends on the device. That needs both classes."""
    if DEVICE not in dataset.rows or not {0, 1} <= set(dataset.rows["label"]):
        return []
    if label_association(dataset, "device") >= SIGNIFICANT:
        return []
    return [
        "The devices differ in their share of positives, beyond chance. A model may learn the "
        "device, and not the cough. protocol.balance=device keeps it from that."
    ]


def _precision(dataset: Dataset, options: CheckOptions) -> Precision | None:
    """Return the intervals to expect from a run's test patients. None if a label is missing."""
    if (dataset.rows["label"] == UNLABELLED).any():
        return None
    splits = _splits(dataset, options.folds)
    test_positions = np.concatenate([fold.test_positions(dataset) for fold in splits])
    tested = dataset.at(test_positions)
    has_several_folds = len(splits) > 1
    return expected_precision(class_counts(tested.exams), has_several_folds, options.who)


def _splits(dataset: Dataset, folds: FoldSettings) -> list[Fold]:
    """Return folds as a run would make them, to see whether it can and how many it would test.

    `check` has no key `seed`, so 0 is used. A bare `Listener` discards notes on the splits file.
    """
    if folds.file:
        return given_splits(folds.file, dataset, folds, seed=0, listener=Listener())
    return make_splits(dataset, folds, seed=0)


def _read(options: CheckOptions) -> tuple[Manifest, Task, str | None]:
    """Return the manifest, its task, and why a run would refuse its columns, or else None.

    Unlike a run, this also reads a manifest that has no column of patients or of labels.
    """
    data = options.data
    cells = read_audio_or_cells(options.data)
    task = TASKS[options.task] if options.task else task_of_cells(cells, data)
    if "label" in cells.table:
        refusal = None
        if task.labels_required and "patient" not in cells.table:
            refusal = f"{cells.source} has no column patient. Name it: data.patient=NAME"
        manifest = cells.manifest(task.labels_required, task.label_per_patient, data)
        return manifest, task, refusal
    manifest = cells.manifest(labelled=False, label_per_patient=False, options=data)
    # Nobody expects labels of bare audio files, so only a table gets the warning.
    if task.labels_required and is_table(data):
        warning = (
            f"No label column was found among {', '.join(cells.table):.300}, so this table can be "
            "scored but not searched. Name the column with data.label=NAME. If the labels are in "
            "another table or sheet, add data.labels=FILE."
        )
        manifest = replace(manifest, warnings=[*manifest.warnings, warning])
    return manifest, task, None


def _refusal_of_rows(dataset: Dataset, folds: FoldSettings) -> str | None:
    """Return why a run would refuse these labelled patients, if it would."""
    if (dataset.rows["label"] == UNLABELLED).all():
        return None
    try:
        # Both are called only to see whether they raise. The second refuses embeddings that hold
        # the label or the patient's id.
        _splits(dataset, folds)
        refuse_labels_and_ids(dataset)
    except InputError as error:
        return str(error)
    return None


def _quality(clip: Clip, cache: ArrayCache, segmenter: Segmenter) -> dict[str, object]:
    """Return the quality measures of the whole file that a clip is from."""
    audio = load_recording(clip.recording, cache)
    segmentation = segmenter(audio)
    quality: dict[str, object] = {
        "path": clip.recording.path,
        "seconds": clip.whole_seconds,
        "sample_rate": audio.sample_rate,
        "channels": audio.channels,
        "volume_db": volume_db(audio.samples),
        "clipping_ratio": clipping_ratio(audio.samples),
        "cough_to_background_db": cough_to_background_db(audio, segmentation.events),
        "coughs": len(segmentation.events),
    }
    if segmentation.confidence is not None:
        quality["cough_probability"] = segmentation.confidence
    return quality


def _failures(file: dict[str, float], options: CheckOptions) -> Iterator[str]:
    """Yield a message for each quality limit that the file fails. `file` is from `_quality`."""
    # Without a cough, `cough_to_background_db` is NaN, which the loop below would let pass.
    if options.min_background_db is not None and not file["coughs"]:
        yield "no cough stands out from the background"
    for measure, key in (
        ("volume_db", "min_volume_db"),
        ("clipping_ratio", "max_clipping"),
        ("cough_to_background_db", "min_background_db"),
        ("cough_probability", "min_cough"),
    ):
        limit = getattr(options, key)
        if limit is None:
            continue
        value = file[measure]
        if key.startswith("min_") and value < limit:
            yield f"{measure} is {value:.3g}, below {key}={limit:g}"
        elif key.startswith("max_") and value > limit:
            yield f"{measure} is {value:.3g}, above {key}={limit:g}"


def _counts_if_present(dataset: Dataset, column: str, heading: str) -> pd.DataFrame:
    """Return `_counts`, or an empty table if the dataset lacks the column."""
    if column not in dataset.rows:
        return pd.DataFrame()
    return _counts(dataset, column, heading)


def _counts(dataset: Dataset, column: str, heading: str) -> pd.DataFrame:
    """Count the patients, labels and clips for each value of a column, and then in total.

    If the dataset lacks the column, there is only the total.
    """
    rows = dataset.rows.assign(seconds=[clip.seconds for clip in dataset.clips])
    parts = list(rows.groupby(column)) if column in rows else []
    table = []
    for name, part in [*parts, ("all", rows)]:
        # Each visit gets one label. If its clips differ, as a detector's may, any positive wins.
        labels = part["label"].groupby(visit_ids(levels_of(part))).max()
        table.append(
            {
                heading: name,
                "patients": part["patient"].nunique(),
                "visits": len(labels),
                "positive": int((labels == 1).sum()),
                "negative": int((labels == 0).sum()),
                "clips": len(part),
                "minutes": part["seconds"].sum() / 60,
            }
        )
    counts = pd.DataFrame(table)
    return counts if "visit" in dataset.levels else counts.drop(columns="visits")
