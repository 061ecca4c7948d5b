"""Scores a manifest's people with saved classifiers, and says whose score not to trust."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from tbsearch.apply.classifiers import threshold_of
from tbsearch.apply.embeddings import (
    refuse_other_columns,
    unusual_embeddings,
    with_needed_embeddings,
)
from tbsearch.apply.limits import NO_DECISION, Limits
from tbsearch.apply.segmenters import Segmenter
from tbsearch.apply.shift import audio_shift_warnings, column_shift_warnings
from tbsearch.apply.unfamiliar import warnings_by_exam, with_skipped_rows, without_signal
from tbsearch.data.audio.clips import Clip, cut_clips
from tbsearch.data.audio.decoding import NO_SAMPLES, NOT_FINITE
from tbsearch.data.audio.recordings import load_recording
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset, assemble_dataset, read_clips
from tbsearch.data.embeddings.matching import with_embeddings
from tbsearch.data.embeddings.table import EmbeddingTable
from tbsearch.data.levels import SOUND, exam_ids, for_exams, levels_of, unit_of, visit_ids
from tbsearch.data.tables.clinical import read_clinical
from tbsearch.data.tables.clinical_checks import cell_warnings
from tbsearch.data.tables.ids import patient_key
from tbsearch.data.tables.manifest import Manifest
from tbsearch.data.tables.unnamed_levels import column_warnings, unread_sounds_warnings
from tbsearch.errors import InputError, pluralize
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.extraction import Extractor
from tbsearch.results.saved_model import SavedModel, embeddings_read
from tbsearch.tasks.classification.scoring import (
    primary_score,
    score_exams,
    with_answers,
)


@dataclass(frozen=True)
class Scored:
    """What the models make of a manifest's people."""

    table: pd.DataFrame
    """A row for every exam: its levels, `score, decision`, any `answer`, and `warning`."""
    by_model: list[pd.DataFrame]
    """Each model's scores, by scored exam: `audio` and, with fusion, `clinical` and `fused`."""
    warned: pd.DataFrame
    """Exams x the warnings that any has, true where one applies."""
    clinical: pd.DataFrame
    """By visit."""
    rows: int
    """How many the manifest has."""
    given: Dataset
    """The audio as it was given."""
    heard: Dataset
    """The clips that were scored."""
    warnings: list[str]
    """On the manifest and its clinical columns."""
    shifts: list[str]
    """Warnings of how the audio as a whole differs from the study's."""
    segmented: bool

    @property
    def parts(self) -> pd.DataFrame:
        """The mean of `by_model`."""
        return sum(self.by_model) / len(self.by_model)

    @property
    def all_warnings(self) -> list[str]:
        """How many exams have each warning, and then the others."""
        people = pluralize(len(self.table), unit_of(self.table))
        counted = [f"{count:,} of {people}: {text}" for text, count in self.warned.sum().items()]
        return counted + self.warnings + self.shifts


def score_patients(
    models: list[SavedModel],
    manifest: Manifest,
    segmenter: Segmenter | None = None,
    embeddings: dict[str, EmbeddingTable] | None = None,
) -> Scored:
    """Score every exam with the models' mean, and compare that with their mean threshold.

    With a `segmenter`, the coughs that it finds are scored, and not the whole clips.
    `embeddings` stand in for the files of `data.embeddings`.
    """
    limits = Limits.of(models)
    if segmenter and embeddings_read(models):
        raise InputError(
            "segment= cuts new clips, which have no embeddings. Cut them beforehand with tbsearch "
            "segment, and then compute their embeddings."
        )
    if not embeddings:
        manifest = with_needed_embeddings(manifest, models)
    if segmenter and len(limits.sounds) > 1:
        raise InputError(
            f"segment= cuts coughs out of every clip, but the model reads "
            f"{' and '.join(limits.sounds)}. Cut the coughs beforehand, with tbsearch segment."
        )
    exams = levels_of(manifest.rows).query("patient != ''").drop_duplicates()
    exams = exams.set_axis(exam_ids(exams).to_numpy()).sort_index()
    exam_of_row = exam_ids(levels_of(manifest.rows))
    by_visit = _read_columns(manifest, limits)
    clinical = for_exams(by_visit, exams.index)
    unnamed = column_warnings(manifest, ["visit", "device"])
    if not limits.sounds:
        unnamed += unread_sounds_warnings(manifest)
    manifest = _with_known_sounds(manifest, limits)
    # Use a temporary cache, so that no copy of the audio stays behind.
    with tempfile.TemporaryDirectory() as folder:
        cache = ArrayCache(Path(folder), 2e9)
        given, empty = _read_audio(manifest, cache, embeddings, models)
        refuse_other_columns(given.clips, models)
        heard = _coughs_in(given, segmenter, cache) if segmenter else given
        muted = without_signal(heard, limits)
        unusable = pd.concat([empty, heard.exam_of_clip[muted]]).value_counts()
        heard = heard.take(~muted)
        by_model = _scores(models, heard, clinical, cache)

    parts = sum(by_model) / len(by_model)
    scores = parts[primary_score(models[0])].reindex(exams.index).to_numpy()
    decisions = np.where(np.isnan(scores), NO_DECISION, scores >= threshold_of(models))
    table = pd.DataFrame({level: cells.tolist() for level, cells in exams.items()})
    table = table.assign(score=scores, decision=decisions)
    table = with_answers(table, {kind: threshold_of(models, kind) for kind in models[0].thresholds})
    warned = warnings_by_exam(limits, heard.measures, unusable, clinical, heard.sounds)
    warned = with_skipped_rows(warned, exam_of_row, given.skipped["row"])
    for text, unusual in unusual_embeddings(heard, models).items():
        warned[text] = unusual.reindex(warned.index, fill_value=False)
    table["warning"] = [" ".join(warned.columns[own]) for own in warned.to_numpy()]

    numeric = [name for name, known in limits.categories.items() if known is None]
    by_visit = by_visit.loc[visit_ids(exams).unique()]
    warnings = given.warnings + unnamed + cell_warnings(by_visit, numeric)
    warnings += column_shift_warnings(limits, clinical)
    shifts = audio_shift_warnings(limits, heard)
    warned = warned.loc[:, warned.any()]
    return Scored(
        table,
        by_model,
        warned,
        by_visit,
        len(manifest.cells),
        given,
        heard,
        warnings,
        shifts,
        bool(segmenter),
    )


def _read_columns(manifest: Manifest, limits: Limits) -> pd.DataFrame:
    """Return the models' clinical columns, with a row for every visit."""
    numeric = [name for name, known in limits.categories.items() if known is None]
    asked_by = "The model uses clinical columns"
    decimal = manifest.options.decimal
    clinical = read_clinical(manifest, list(limits.categories), asked_by, numeric, decimal)
    for name, unit in clinical.units.items():
        if (own := limits.profile.units.get(name)) != unit:
            theirs = f"in {own!r}" if own else "as a plain number"
            raise InputError(
                f"{manifest.source} gives {name} in {unit!r}, but the model's study gave it "
                f"{theirs}. Write it as the study did."
            )
    return clinical.table


def _with_known_sounds(manifest: Manifest, limits: Limits) -> Manifest:
    """Return the manifest with only the kinds of sound that the models read, as they spell them."""
    rows = manifest.rows
    kinds = " and ".join(limits.sounds)
    if SOUND in rows and not limits.sounds:
        raise InputError(
            "data.sound: the model was searched without kinds of sound, and averages all of a "
            "person's clips. Give it the sounds that its study had, without this key."
        )
    if SOUND not in rows and len(limits.sounds) > 1:
        raise InputError(
            f"The model reads {kinds} apart, so {manifest.source} needs a column that says which "
            "each clip is. Name it: data.sound=NAME"
        )
    if not limits.sounds:
        return manifest
    if SOUND not in rows:
        warning = f"No column names the kinds of sound, so every clip is taken for {kinds}."
        rows = rows.assign(**{SOUND: kinds})
        return replace(manifest, rows=rows, warnings=[*manifest.warnings, warning])

    spelt = rows[SOUND].map(patient_key).map({patient_key(kind): kind for kind in limits.sounds})
    others = " or ".join(sorted(set(rows[SOUND][spelt.isna()]) - {""}))
    if spelt.isna().all():
        raise InputError(f"The model reads {kinds}, and no {others:.200} as {manifest.source} has")
    warnings = list(manifest.warnings)
    if others:
        warnings.append(
            f"The model reads {kinds}. Left out: {pluralize(spelt.isna().sum(), 'row')} of "
            f"{others:.200}."
        )
    return replace(manifest, rows=rows.assign(**{SOUND: spelt})[spelt.notna()], warnings=warnings)


def _read_audio(
    manifest: Manifest,
    cache: ArrayCache,
    embeddings: dict[str, EmbeddingTable] | None,
    models: list[SavedModel],
) -> tuple[Dataset, pd.Series]:
    """Return the dataset, and the exam of each further row whose file holds no sound.

    Such a file is a failed recording, and no reason to refuse everyone else. Samples that are not
    finite cast doubt on all that the device gave at that visit.
    """
    clips, faults = read_clips(manifest, cache)
    exams = exam_ids(levels_of(manifest.rows))
    failed = (NO_SAMPLES, NOT_FINITE)
    corrupt = exams[[fault.row for fault in faults if fault.cause.endswith(NOT_FINITE)]]
    empty = exams[[fault.row for fault in faults if fault.cause.endswith(failed)]]
    others = [fault for fault in faults if not fault.cause.endswith(failed)]
    usable = manifest.rows[~exams.index.isin(empty.index) & ~exams.isin(corrupt)]
    manifest = replace(manifest, rows=usable)
    clips = {row: clips[row] for row in usable.index if row in clips}
    known = {name: profile.columns for name, profile in embeddings_read(models).items()}
    manifest, clips, unmatched = with_embeddings(manifest, clips, embeddings, known)
    dataset = assemble_dataset(manifest, clips, others + unmatched, False, True, manifest.options)
    return dataset, empty


def _coughs_in(dataset: Dataset, segmenter: Segmenter, cache: ArrayCache) -> Dataset:
    """Return a dataset with a row for each cough that is found, numbered anew."""
    positions = []
    coughs = []
    for position, clip in enumerate(dataset.clips):
        start = clip.first / clip.sample_rate
        end = clip.stop / clip.sample_rate
        events = segmenter(load_recording(clip.recording, cache), start, end).events + start
        spans = [(number, *event) for number, event in enumerate(events.round(4).tolist())]
        found = cut_clips(clip.recording.path, spans, cache, clip.recording.strict).values()
        coughs += (own := [cough for cough in found if isinstance(cough, Clip)])
        positions += [position] * len(own)
    return replace(dataset, rows=dataset.rows.iloc[positions].reset_index(drop=True), clips=coughs)


def _scores(
    models: list[SavedModel], dataset: Dataset, clinical: pd.DataFrame, cache: ArrayCache
) -> list[pd.DataFrame]:
    if not dataset.clips:
        return [pd.DataFrame(columns=["audio", *model.tables], dtype=float) for model in models]
    extractor = Extractor(dataset.clips, cache)
    exams = dataset.exam_of_clip.to_numpy()
    configs = {m.candidate.features: None for model in models for m in model.members}
    extractor.prefetch([(config, ORIGINAL) for config in configs])
    sounds = dataset.sounds
    return [
        score_exams(model, model.scores(extractor.originals, sounds), exams, clinical, sounds)
        for model in models
    ]
