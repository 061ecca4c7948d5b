"""Scores a manifest's people with saved classifiers, and says whose score not to trust."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from tbsearch.apply.classifiers import threshold_of
from tbsearch.apply.limits import NO_DECISION, Limits
from tbsearch.apply.segmenters import Segmenter
from tbsearch.apply.unfamiliar import shift_warning, warnings_by_person, without_signal
from tbsearch.data.audio.clips import Clip, cut_clips
from tbsearch.data.audio.decoding import NO_SAMPLES, NOT_FINITE
from tbsearch.data.audio.recordings import load_recording
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset, assemble_dataset, read_clips
from tbsearch.data.tables.clinical import read_clinical
from tbsearch.data.tables.clinical_checks import cell_warnings
from tbsearch.data.tables.manifest import Manifest
from tbsearch.errors import InputError, pluralize
from tbsearch.features.config import Perturbation
from tbsearch.features.extraction import Extractor
from tbsearch.results.saved_model import SavedModel
from tbsearch.tasks.classification.scoring import (
    mean_scores,
    primary_score,
    with_answers,
)


@dataclass(frozen=True)
class Scored:
    """What the models make of a manifest's people."""

    table: pd.DataFrame
    """`patient, score, decision`, any `answer`, and `warning`, with a row for every person."""
    parts: pd.DataFrame
    """By scored person: `audio` and, with fusion, `clinical` and `fused`."""
    warned: pd.DataFrame
    """People x the warnings that anyone has, true where one applies."""
    clinical: pd.DataFrame
    rows: int
    """How many the manifest has."""
    given: Dataset
    """The audio as it was given."""
    heard: Dataset
    """The clips that were scored."""
    warnings: list[str]
    """On the manifest and the cohort as a whole."""

    @property
    def counted_warnings(self) -> list[str]:
        people = pluralize(len(self.table), "patient")
        return [f"{count:,} of {people}: {text}" for text, count in self.warned.sum().items()]


def score_patients(
    models: list[SavedModel], manifest: Manifest, segmenter: Segmenter | None = None
) -> Scored:
    """Score every person with the models' mean, and compare that with their mean threshold.

    With a `segmenter`, the coughs that it finds are scored, and not the whole clips.
    """
    limits = Limits.of(models)
    clinical = _read_columns(manifest, limits)
    # Use a temporary cache, so that no copy of the audio stays behind.
    with tempfile.TemporaryDirectory() as folder:
        cache = ArrayCache(Path(folder), 2e9)
        given, empty = _read_audio(manifest, cache)
        heard = _coughs_in(given, segmenter, cache) if segmenter else given
        muted = without_signal(heard, limits)
        unusable = pd.concat([empty, heard.rows["patient"][muted]]).value_counts()
        heard = heard.take(~muted)
        parts = _scores(models, heard, clinical, cache)

    scores = parts[primary_score(models[0])].reindex(clinical.index).to_numpy()
    decisions = np.where(np.isnan(scores), NO_DECISION, scores >= threshold_of(models))
    table = pd.DataFrame({"patient": clinical.index, "score": scores, "decision": decisions})
    table = with_answers(table, {kind: threshold_of(models, kind) for kind in models[0].thresholds})
    warned = warnings_by_person(limits, heard.measures, unusable, clinical)
    table["warning"] = [" ".join(warned.columns[own]) for own in warned.to_numpy()]

    numeric = [name for name, known in limits.categories.items() if known is None]
    warnings = given.warnings + cell_warnings(clinical, numeric)
    if shifted := shift_warning(limits, heard.measures, clinical):
        warnings.append(shifted)
    warned = warned.loc[:, warned.any()]
    return Scored(table, parts, warned, clinical, len(manifest.cells), given, heard, warnings)


def _read_columns(manifest: Manifest, limits: Limits) -> pd.DataFrame:
    """Return the models' clinical columns, with a row for every person."""
    numeric = [name for name, known in limits.categories.items() if known is None]
    asked_by, decimal = "The model uses clinical columns", manifest.options.decimal
    clinical = read_clinical(manifest, list(limits.categories), asked_by, numeric, decimal)
    for name, unit in clinical.units.items():
        if (own := limits.profile.units.get(name)) != unit:
            theirs = f"in {own!r}" if own else "as a plain number"
            raise InputError(
                f"{manifest.source} gives {name} in {unit!r}, but the model's study gave it "
                f"{theirs}. Write it as the study did."
            )
    return clinical.table.drop("", errors="ignore")


def _read_audio(manifest: Manifest, cache: ArrayCache) -> tuple[Dataset, pd.Series]:
    """Return the dataset, and the patient of each further row whose file holds no sound.

    Such a file is a failed recording, and no reason to refuse everyone else. Samples that are not
    finite cast doubt on all that the device gave for that person.
    """
    clips, faults = read_clips(manifest, cache)
    patients, failed = manifest.rows["patient"], (NO_SAMPLES, NOT_FINITE)
    corrupt = patients[[fault.row for fault in faults if fault.cause.endswith(NOT_FINITE)]]
    empty = patients[[fault.row for fault in faults if fault.cause.endswith(failed)]]
    others = [fault for fault in faults if not fault.cause.endswith(failed)]
    usable = manifest.rows[~patients.index.isin(empty.index) & ~patients.isin(corrupt)]
    manifest = replace(manifest, rows=usable)
    return assemble_dataset(manifest, clips, others, False, True, manifest.options), empty


def _coughs_in(dataset: Dataset, segmenter: Segmenter, cache: ArrayCache) -> Dataset:
    """Return a dataset with a row for each cough that is found. Rows keep their numbers."""
    positions, coughs = [], []
    for position, clip in enumerate(dataset.clips):
        start, end = clip.first / clip.sample_rate, clip.stop / clip.sample_rate
        events = segmenter(load_recording(clip.recording, cache), start, end).events + start
        spans = [(number, *event) for number, event in enumerate(events.round(4).tolist())]
        found = cut_clips(clip.recording.path, spans, cache, clip.recording.strict).values()
        coughs += (own := [cough for cough in found if isinstance(cough, Clip)])
        positions += [position] * len(own)
    return replace(dataset, rows=dataset.rows.iloc[positions], clips=coughs)


def _scores(
    models: list[SavedModel], dataset: Dataset, clinical: pd.DataFrame, cache: ArrayCache
) -> pd.DataFrame:
    if not dataset.clips:
        return pd.DataFrame(columns=["audio", *models[0].tables], dtype=float)
    extractor, patients = Extractor(dataset.clips, cache), dataset.rows["patient"].to_numpy()
    configs = {m.candidate.features: None for model in models for m in model.members}
    extractor.prefetch([(config, Perturbation()) for config in configs])
    return mean_scores(models, extractor.originals, patients, clinical)
