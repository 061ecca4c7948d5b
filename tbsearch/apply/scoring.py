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

_CACHE_BYTES = 2e9
"""The size limit of the temporary cache of decoded audio and features."""


@dataclass(frozen=True)
class Scored:
    """What the models make of a manifest's people."""

    table: pd.DataFrame
    """A row for every exam: its levels, `score, decision`, any `answer`, and `warning`."""
    by_model: list[pd.DataFrame]
    """Each model's scores, by scored exam: `audio` and, with fusion, `clinical` and `fused`."""
    warned: pd.DataFrame
    """Exams x warnings, true where one applies. Warnings that apply to no exam are left out."""
    clinical: pd.DataFrame
    """The models' clinical columns, with a row for each visit."""
    rows: int
    """The number of rows in the manifest."""
    as_given: Dataset
    """The manifest's clips that could be read, before any were cut or left out as muted."""
    as_scored: Dataset
    """The clips that were scored."""
    warnings: list[str]
    """Warnings about the manifest and its clinical columns."""
    shifts: list[str]
    """Warnings of how the audio as a whole differs from the study's."""
    segmented: bool
    """Whether a segmenter cut the clips of `as_scored` out of those of `as_given`."""

    @property
    def parts(self) -> pd.DataFrame:
        """The mean of `by_model`: the audio's score and, with fusion, the other two, by exam."""
        return sum(self.by_model) / len(self.by_model)

    @property
    def all_warnings(self) -> list[str]:
        """Each of the exams' warnings with how many have it, and then the general warnings."""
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
    `embeddings` are tables that are already in memory, as an MLflow model's input is. They are
    used in place of the files of `data.embeddings`.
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
    # The exams are listed before any row is dropped, so that one with nothing to score still gets
    # a row of the result. A row without a patient is a fault, and belongs to no exam.
    exams = levels_of(manifest.rows).query("patient != ''").drop_duplicates()
    exams = exams.set_axis(exam_ids(exams).to_numpy()).sort_index()
    exam_of_row = exam_ids(levels_of(manifest.rows))
    by_visit = _read_columns(manifest, limits)
    clinical = for_exams(by_visit, exams.index)
    # Warn of columns that look like visits, devices or kinds of sound, but are not read as such.
    level_warnings = column_warnings(manifest, ["visit", "device"])
    if not limits.sounds:
        level_warnings += unread_sounds_warnings(manifest)
    manifest = _with_known_sounds(manifest, limits)
    # Use a temporary cache, so that no copy of the audio stays behind.
    with tempfile.TemporaryDirectory() as folder:
        cache = ArrayCache(Path(folder), _CACHE_BYTES)
        dataset, exams_of_empty_rows = _read_audio(manifest, cache, embeddings, models)
        refuse_other_columns(dataset.clips, models)
        to_score = _coughs_in(dataset, segmenter, cache) if segmenter else dataset
        muted = without_signal(to_score, limits)
        # This is the number of each exam's clips that have no signal: empty files and muted clips.
        unusable = pd.concat([exams_of_empty_rows, to_score.exam_of_clip[muted]]).value_counts()
        to_score = to_score.take(~muted)
        by_model = _scores(models, to_score, clinical, cache)

    table = _decisions(models, by_model, exams)
    warned = warnings_by_exam(limits, to_score.measures, unusable, clinical, to_score.sounds)
    warned = with_skipped_rows(warned, exam_of_row, dataset.skipped["row"])
    for text, unusual in unusual_embeddings(to_score, models).items():
        warned[text] = unusual.reindex(warned.index, fill_value=False)
    # The columns of `warned` are named by the warnings' texts, which are joined for each exam.
    table["warning"] = [" ".join(warned.columns[applies]) for applies in warned.to_numpy()]

    # The warnings from here on are about the cohort as a whole, and not about single exams.
    of_listed_visits = by_visit.loc[visit_ids(exams).unique()]
    warnings = dataset.warnings + level_warnings
    warnings += cell_warnings(of_listed_visits, _numeric_columns(limits))
    warnings += column_shift_warnings(limits, clinical)
    shifts = audio_shift_warnings(limits, to_score)
    return Scored(
        table=table,
        by_model=by_model,
        warned=warned.loc[:, warned.any()],
        clinical=of_listed_visits,
        rows=len(manifest.cells),
        as_given=dataset,
        as_scored=to_score,
        warnings=warnings,
        shifts=shifts,
        segmented=bool(segmenter),
    )


def _decisions(
    models: list[SavedModel], by_model: list[pd.DataFrame], exams: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for every exam: its levels, its mean `score`, `decision` and any `answer`."""
    means = sum(by_model) / len(by_model)
    scores = means[primary_score(models[0])].reindex(exams.index).to_numpy()
    decisions = np.where(np.isnan(scores), NO_DECISION, scores >= threshold_of(models))
    # The levels are copied as plain lists, which drops their index of exam ids.
    table = pd.DataFrame({level: cells.tolist() for level, cells in exams.items()})
    table = table.assign(score=scores, decision=decisions)
    # Under `conformal`, two of these thresholds bound the scores whose `answer` is "unsure".
    thresholds = {kind: threshold_of(models, kind) for kind in models[0].thresholds}
    return with_answers(table, thresholds)


def _numeric_columns(limits: Limits) -> list[str]:
    return [name for name, categories in limits.categories.items() if categories is None]


def _read_columns(manifest: Manifest, limits: Limits) -> pd.DataFrame:
    """Return the models' clinical columns, with a row for every visit.

    Raise `InputError` if a column's cells name another unit than the study's did.
    """
    clinical = read_clinical(
        manifest,
        list(limits.categories),
        asked_by="The model uses clinical columns",
        numeric=_numeric_columns(limits),
        decimal=manifest.options.decimal,
    )
    for name, unit in clinical.units.items():
        study_unit = limits.profile.units.get(name)
        if unit != study_unit:
            study_form = f"in {study_unit!r}" if study_unit else "as a plain number"
            raise InputError(
                f"{manifest.source} gives {name} in {unit!r}, but the model's study gave it "
                f"{study_form}. Write it as the study did."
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
        # The models read exactly one kind of sound here, so `kinds` is its name.
        warning = f"No column names the kinds of sound, so every clip is taken for {kinds}."
        rows = rows.assign(**{SOUND: kinds})
        return replace(manifest, rows=rows, warnings=[*manifest.warnings, warning])

    # `patient_key` ignores case and spacing, in the name of a kind of sound as in an id.
    study_spelling = {patient_key(kind): kind for kind in limits.sounds}
    respelt = rows[SOUND].map(patient_key).map(study_spelling)
    is_unread = respelt.isna()
    # An empty cell names no kind. Its row already has a fault in `manifest.faults`.
    unread = " or ".join(sorted(set(rows[SOUND][is_unread]) - {""}))
    if is_unread.all() and not unread:
        raise InputError(f"The model reads {kinds}, but no row of {manifest.source} names a kind")
    if is_unread.all():
        raise InputError(f"The model reads {kinds}, and no {unread:.200} as {manifest.source} has")
    warnings = list(manifest.warnings)
    if unread:
        warnings.append(
            f"The model reads {kinds}. Left out: {pluralize(is_unread.sum(), 'row')} of "
            f"{unread:.200}."
        )
    rows = rows.assign(**{SOUND: respelt})
    return replace(manifest, rows=rows[~is_unread], warnings=warnings)


def _read_audio(
    manifest: Manifest,
    cache: ArrayCache,
    embeddings: dict[str, EmbeddingTable] | None,
    models: list[SavedModel],
) -> tuple[Dataset, pd.Series]:
    """Return the dataset, and the exam of each row that was dropped as its file has no sound.

    Such a file is a failed recording, and no reason to refuse everyone else. Samples that are not
    finite cast doubt on all that the device gave at that visit, so the whole exam is left out.
    """
    clips, faults = read_clips(manifest, cache)
    exam_of_row = exam_ids(levels_of(manifest.rows))
    # An "empty" row's file has no samples or is corrupt, so the corrupt rows are among the empty.
    without_sound = (NO_SAMPLES, NOT_FINITE)
    corrupt_rows = [fault.row for fault in faults if fault.cause.endswith(NOT_FINITE)]
    empty_rows = [fault.row for fault in faults if fault.cause.endswith(without_sound)]
    other_faults = [fault for fault in faults if not fault.cause.endswith(without_sound)]
    corrupt_exams = exam_of_row[corrupt_rows]
    exams_of_empty_rows = exam_of_row[empty_rows]
    is_empty = exam_of_row.index.isin(exams_of_empty_rows.index)
    usable = manifest.rows[~is_empty & ~exam_of_row.isin(corrupt_exams)]
    manifest = replace(manifest, rows=usable)
    clips = {row: clips[row] for row in usable.index if row in clips}
    study_columns = {name: profile.columns for name, profile in embeddings_read(models).items()}
    # `unmatched` are the faults of the rows for which no embedding was found.
    manifest, clips, unmatched = with_embeddings(manifest, clips, embeddings, study_columns)
    dataset = assemble_dataset(
        manifest,
        clips,
        other_faults + unmatched,
        synthetic=False,
        allow_copies=True,
        options=manifest.options,
    )
    return dataset, exams_of_empty_rows


def _coughs_in(dataset: Dataset, segmenter: Segmenter, cache: ArrayCache) -> Dataset:
    """Return a dataset with a row for each cough that is found, numbered anew."""
    positions: list[int] = []
    coughs: list[Clip] = []
    for position, clip in enumerate(dataset.clips):
        start = clip.first / clip.sample_rate
        end = clip.stop / clip.sample_rate
        segmentation = segmenter(load_recording(clip.recording, cache), start, end)
        # The times are made to count from the file's start, and rounded as `segment` rounds them.
        events = (segmentation.events + start).round(4).tolist()
        spans = [(number, *event) for number, event in enumerate(events)]
        clips_or_faults = cut_clips(clip.recording.path, spans, cache, clip.recording.strict)
        for cough in clips_or_faults.values():
            if isinstance(cough, Clip):  # Otherwise it is a text that says why it cannot be cut.
                coughs.append(cough)
                positions.append(position)
    # Each cough gets a copy of the row of the clip that it was cut from.
    rows = dataset.rows.iloc[positions].reset_index(drop=True)
    return replace(dataset, rows=rows, clips=coughs)


def _scores(
    models: list[SavedModel], dataset: Dataset, clinical: pd.DataFrame, cache: ArrayCache
) -> list[pd.DataFrame]:
    """Return each model's scores of the exams that have clips, as in `Scored.by_model`."""
    if not dataset.clips:
        return [pd.DataFrame(columns=["audio", *model.tables], dtype=float) for model in models]
    extractor = Extractor(dataset.clips, cache)
    exams = dataset.exam_of_clip.to_numpy()
    configs = [member.candidate.features for model in models for member in model.members]
    # All the members' features are extracted together. `ORIGINAL` asks for no augmentation.
    extractor.prefetch([(config, ORIGINAL) for config in dict.fromkeys(configs)])
    sounds = dataset.sounds
    by_model = []
    for model in models:
        clip_scores = model.scores(extractor.originals, sounds)
        by_model.append(score_exams(model, clip_scores, exams, clinical, sounds))
    return by_model
