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
    files: pd.DataFrame
    """The quality of each file."""
    dropped: pd.DataFrame
    """`row, path, patient, cause`, and whether a run would `refuse` the row."""
    warnings: list[str]
    synthetic: bool
    refusal: str | None = None
    """Why a run would refuse even the rows that have no fault, as for too few patients."""
    shortcuts: pd.DataFrame = field(default_factory=pd.DataFrame)
    """`name, auc, p_value`: how well things other than the sound tell the label."""
    precision: Precision | None = None
    """What so many patients can show."""
    devices: pd.DataFrame = field(default_factory=pd.DataFrame)
    """As `sites`, under `data.device`."""
    sounds: pd.DataFrame = field(default_factory=pd.DataFrame)
    """As `sites`, under `data.sound`."""


def check(options: CheckOptions, listener: Listener) -> Check:
    """Describe a dataset, measure its audio's quality, and write any files that were asked for."""
    beside = options.out and options.out.with_suffix(".dropped.csv")
    refuse_overwriting(out=options.out, files=options.files, **{"its list of dropped rows": beside})
    if options.min_cough is not None and not options.model:
        raise InputError("min_cough needs a detector: model=yamnet.h5 or model=DIR")
    segmenter = load_segmenter(options.model, None, listener)
    cache = open_cache(options.cache)
    manifest, task, refusal = _read(options)
    tolerant = options.data.model_copy(update={"on_error": "skip"})
    dataset = task.load_dataset(manifest, cache, tolerant)

    whole = {clip.recording.path: clip for clip in dataset.clips}
    files = pd.DataFrame(workers.threaded(lambda c: _quality(c, cache, segmenter), whole.values()))
    causes = {
        file["path"]: "; ".join(_failures(file, options)) for file in files.to_dict("records")
    }
    poor = dataset.rows[["path", "patient"]].assign(cause=dataset.rows["path"].map(causes))
    poor = poor[poor["cause"] != ""].rename_axis("row").reset_index().assign(refuse=False)
    only_near = [
        all(NEAR_COPY in part for part in why.split("; ")) for why in dataset.skipped["cause"]
    ]
    tolerated = dataset.skipped["row"].isin(manifest.left_out) | np.array(only_near, bool)
    faulty = dataset.skipped.assign(refuse=~tolerated)
    dropped = pd.concat([faulty, poor]).sort_values("row", ignore_index=True)

    clips = pd.DataFrame(
        [(clip.seconds, clip.sample_rate, clip.channels) for clip in dataset.clips],
        columns=["seconds", "sample_rate", "channels"],
    )
    formats = clips.groupby(["sample_rate", "channels"]).size().rename("clips").reset_index()
    refusal = refusal or _refusal_of_rows(dataset, options.folds)
    shortcuts = task.shortcuts(dataset)
    warnings = manifest.warnings + unnamed_level_warnings(manifest, task.label_per_patient)
    warnings += length_warnings(dataset) if task.label_per_patient else []
    warnings += shortcut_warnings(shortcuts) + _device_warnings(dataset)
    warnings += giveaway_warnings(dataset)
    warnings += manifest.remedies + ([refusal] if refusal else [])
    found = Check(
        _counts(dataset, "site", "site"),
        formats,
        clips["seconds"],
        files,
        dropped,
        warnings,
        dataset.synthetic,
        refusal,
        pd.DataFrame(map(dict, shortcuts), columns=["name", "auc", "p_value"]),
        _precision(dataset, options) if task.label_per_patient and not refusal else None,
        _counts(dataset, DEVICE, "device") if DEVICE in dataset.rows else pd.DataFrame(),
        _counts(dataset, SOUND, "sound") if SOUND in dataset.rows else pd.DataFrame(),
    )
    with written_together(options.files, beside, options.out) as drafts:
        if options.files:
            write_manifest(drafts[options.files], files.round(4))
        if options.out and beside:
            write_manifest(drafts[beside], dropped.drop(columns="refuse"))
            write_manifest(drafts[options.out], manifest.cells.drop(dropped["row"]))
    return found


def _device_warnings(dataset: Dataset) -> list[str]:
    if DEVICE not in dataset.rows or not {0, 1} <= set(dataset.rows["label"]):
        return []
    if label_association(dataset, "device") >= SIGNIFICANT:
        return []
    return [
        "The devices differ in their share of positives, beyond chance. A model may learn the "
        "device, and not the cough. protocol.balance=device keeps it from that."
    ]


def _precision(dataset: Dataset, options: CheckOptions) -> Precision | None:
    """Return what the patients who would be tested can show. None if they have no labels."""
    if (dataset.rows["label"] == UNLABELLED).any():
        return None
    splits = _splits(dataset, options.folds)
    tested = dataset.at(np.concatenate([fold.test_positions(dataset) for fold in splits]))
    return expected_precision(class_counts(tested.exams), len(splits) > 1, options.who)


def _splits(dataset: Dataset, folds: FoldSettings) -> list[Fold]:
    if folds.file:
        return given_splits(folds.file, dataset, folds, 0, Listener())
    return make_splits(dataset, folds, seed=0)


def _read(options: CheckOptions) -> tuple[Manifest, Task, str | None]:
    """Read the manifest as a run does. If a run cannot, read what there is, and also say why."""
    data = options.data
    cells = read_audio_or_cells(options.data)
    task = TASKS[options.task] if options.task else task_of_cells(cells, data)
    if "label" in cells.table:
        refusal = None
        if task.labels_required and "patient" not in cells.table:
            refusal = f"{cells.source} has no column patient. Name it: data.patient=NAME"
        return cells.manifest(task.labels_required, task.label_per_patient, data), task, refusal
    manifest = cells.manifest(False, False, data)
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
        _splits(dataset, folds)
        refuse_labels_and_ids(dataset)
    except InputError as error:
        return str(error)
    return None


def _quality(clip: Clip, cache: ArrayCache, segmenter: Segmenter) -> dict[str, object]:
    audio = load_recording(clip.recording, cache)
    found = segmenter(audio)
    return {
        "path": clip.recording.path,
        "seconds": clip.whole_seconds,
        "sample_rate": audio.sample_rate,
        "channels": audio.channels,
        "volume_db": volume_db(audio.samples),
        "clipping_ratio": clipping_ratio(audio.samples),
        "cough_to_background_db": cough_to_background_db(audio, found.events),
        "coughs": len(found.events),
        **({} if found.confidence is None else {"cough_probability": found.confidence}),
    }


def _failures(file: dict[str, float], options: CheckOptions) -> Iterator[str]:
    """Yield a message for each quality limit that the file fails."""
    if options.min_background_db is not None and not file["coughs"]:
        yield "no cough stands out from the background"
    for measure, key in (
        ("volume_db", "min_volume_db"),
        ("clipping_ratio", "max_clipping"),
        ("cough_to_background_db", "min_background_db"),
        ("cough_probability", "min_cough"),
    ):
        limit = getattr(options, key)
        value = file.get(measure, np.nan)
        least = "min" in key
        if limit is not None and (value < limit if least else value > limit):
            yield f"{measure} is {value:.3g}, {'below' if least else 'above'} {key}={limit:g}"


def _counts(dataset: Dataset, column: str, heading: str) -> pd.DataFrame:
    """Return the patients, labels and clips for each value of a column, if it is there, and all."""
    rows = dataset.rows.assign(seconds=[clip.seconds for clip in dataset.clips])
    parts = list(rows.groupby(column)) if column in rows else []
    table = []
    for name, part in [*parts, ("all", rows)]:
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
    return pd.DataFrame(table).drop(columns=[] if "visit" in dataset.levels else "visits")
