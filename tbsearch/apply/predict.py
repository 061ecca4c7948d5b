"""`tbsearch predict`: scores new patients from a run folder alone."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from tbsearch.apply.classifiers import ready_to_apply, threshold_of
from tbsearch.apply.coughs import load_segmenter
from tbsearch.apply.inputs import (
    load_winners,
    note_earlier_result,
    read_audio_or_manifest,
    training_clips,
)
from tbsearch.apply.scoring import Scored, score_patients
from tbsearch.apply.segmenters import Segmenter
from tbsearch.apply.validation import validate
from tbsearch.base.files import write_atomically
from tbsearch.base.outputs import refuse_overwriting, written_together
from tbsearch.base.progress import Listener
from tbsearch.config.settings import (
    FINAL,
    DataSettings,
    FoldChoice,
    FoldName,
    Names,
    Prevalence,
    Section,
    Settings,
    ThresholdRule,
)
from tbsearch.data.copies.faults import find_copies, find_near_copies
from tbsearch.data.copies.matching import found_among
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.ids import number_key, patient_key
from tbsearch.data.tables.manifest import Manifest
from tbsearch.errors import InputError, naming, pluralize
from tbsearch.reporting.validation import validation_report
from tbsearch.results.cohort import cohort_table, read_fingerprints
from tbsearch.results.result import Result, load
from tbsearch.results.scores_files import ScoresFiles
from tbsearch.results.summary import PredictionSummary
from tbsearch.stats.thresholds import target_warning
from tbsearch.stats.triage import NOT_A_DIAGNOSIS
from tbsearch.tasks.classification.groups import read_subgroups


class PredictOptions(Section):
    model: Path
    data: DataSettings = DataSettings()
    out: Path | None = None
    fold: FoldChoice = None
    threshold: ThresholdRule | None = None
    segment: Path | None = None
    subgroups: Names | None = None
    prevalence: Prevalence = None
    same_ids: bool = True
    encoder: Path | None = None


@dataclass(frozen=True)
class Prediction:
    """New patients' scores and decisions, with a summary."""

    table: pd.DataFrame
    """`patient, score, decision, warning`, with a row for each patient, `visit` and `device`."""
    summary: dict[str, Any]
    """The threshold, warnings and, if there were labels, `metrics`."""
    report: Path | None = None
    """The report of the external validation, if there were labels and `out`."""

    @property
    def record(self) -> PredictionSummary:
        """`summary` as a typed record, for use inside the package."""
        return PredictionSummary(**{k: v for k, v in self.summary.items() if k != "format"})


def predict(options: PredictOptions, listener: Listener) -> Prediction:
    """Score new patients, and measure the result if they have labels."""
    files = ScoresFiles(options.out) if options.out else None
    refuse_overwriting(**{"out": options.out, "its summary": files.summary if files else None})
    folder, winners = load_winners(options.model, options.fold, "predict", options.encoder)
    note_earlier_result(options.model, folder, listener)
    run, settings = load(folder.path), folder.read_config().parsed_settings
    settings = settings.model_copy(
        update=options.model_dump(include={"threshold", "prevalence"}, exclude_none=True)
    )
    models = ready_to_apply(run, winners, options.threshold)
    segmenter = _segmenter(options.segment, listener)
    manifest = read_audio_or_manifest(options.data, None, settings.data)
    if files and (manifest.rows["label"] >= 0).any() and not files.has_report:
        refuse_overwriting(**files.of_report)
    subgroups = _subgroups(manifest, options, settings, listener)
    scored = score_patients(models, manifest, segmenter)

    seen = _seen_in_training(run, winners, scored, options)
    warnings = scored.counted_warnings + scored.warnings + _warnings(run, scored.given, seen)
    if options.threshold and (held_out := models[0].held_out):
        warnings += filter(None, [target_warning(options.threshold, held_out.patient_labels)])
    if measured := validate(scored, seen, subgroups, models, settings):
        warnings += measured.warnings
    elif (manifest.rows["label"] >= 0).any():
        warnings.append("There are no metrics: they need new, scored patients of both classes.")
    summary = PredictionSummary(
        notice=NOT_A_DIAGNOSIS,
        trained_on_synthetic_data=run.synthetic,
        folds=[name for name in winners if name != FINAL],
        threshold=threshold_of(models),
        threshold_rule=settings.threshold,
        seen_in_training=seen,
        skipped=scored.given.skipped.to_dict("records"),
        warnings=warnings,
        warned=scored.warned.sum().to_dict(),
        **(measured.figures if measured else {}),
    )
    if files:
        _write(files, run, scored, summary, measured.predictions if measured else None)
    return Prediction(scored.table, summary.to_dict(), files.report if files and measured else None)


def _write(
    files: ScoresFiles,
    run: Result,
    scored: Scored,
    summary: PredictionSummary,
    predictions: pd.DataFrame | None,
) -> None:
    """Write the scores and their summary, and with `predictions` a validation's report.

    A report of earlier scores of this name, which the user has deleted, is replaced or removed.
    """
    outputs = [files.summary, files.scores]
    if predictions is not None or files.has_report:
        outputs = [*files.of_report.values(), *outputs]
    with written_together(*outputs) as drafts:
        write_atomically(drafts[files.scores], scored.table.to_csv(index=False))
        summary.write(drafts[files.summary])
        if predictions is not None:
            write_atomically(drafts[files.predictions], predictions.to_csv(index=False))
            clips = cohort_table(scored.heard)
            report = validation_report(files.scores.name, run, summary, predictions, clips)
            report.write(drafts[files.report], drafts[files.exports])


def _segmenter(named: Path | None, listener: Listener) -> Segmenter | None:
    if named is None:
        return None
    by_energy = named.name == "energy" and not (named / "config.yaml").exists()
    return load_segmenter(None if by_energy else named, None, listener)


def _subgroups(
    manifest: Manifest, options: PredictOptions, settings: Settings, listener: Listener
) -> pd.DataFrame:
    """Read the subgroups that were asked for, or else those of the run that this manifest has."""
    if options.subgroups is not None:
        return read_subgroups(manifest, options.subgroups, manifest.options)
    tables = [pd.DataFrame()]
    for name in settings.subgroups if (manifest.rows["label"] >= 0).any() else ():
        try:
            tables.append(read_subgroups(manifest, [name], manifest.options))
        except InputError as error:
            listener.note(f"There are no figures by {name}. {str(error).splitlines()[0]}")
    return pd.concat(tables, axis=1)


def _seen_in_training(
    run: Result, folds: Collection[FoldName], scored: Scored, options: PredictOptions
) -> list[str]:
    """Return the patients who share an id or audio with those that these models have seen."""
    trained = training_clips(run, folds)
    stored = read_fingerprints(run.folder) if options.data.near_copies == "find" else []
    known = [stored[position] for position in trained.index] if stored else []
    key = patient_key if options.data.ids == "literal" else number_key
    keys = set(map(key, trained["patient"])) if options.same_ids else set()
    sounds, seen = {*trained["sound"], *trained["recording"]}, set()
    for dataset in [scored.given, scored.heard] if options.segment else [scored.given]:
        copies = found_among([clip.acoustic_fingerprint for clip in dataset.clips], known)
        for n, (patient, clip) in enumerate(
            zip(dataset.rows["patient"], dataset.clips, strict=True)
        ):
            same_audio = not clip.silent and {clip.sound, clip.whole_sound} & sounds
            if key(patient) in keys or n in copies or same_audio:
                seen.add(patient)
    return sorted(seen)


def _warnings(run: Result, dataset: Dataset, seen: list[str]) -> list[str]:
    lowest = run.cohort["sample_rate"].min()
    narrow = sum(clip.sample_rate < lowest for clip in dataset.clips)
    clips = dict(zip(dataset.rows.index, dataset.clips, strict=True))
    copied = {
        fault.row for find in (find_copies, find_near_copies) for fault in find(clips, dataset.rows)
    }
    conditions = {
        "The model was trained on SYNTHETIC data.": run.synthetic,
        naming(
            f"{len(seen):,} of {len(dataset.patients):,} patients were seen in training, by id or "
            "by audio. Their scores flatter the model, and no metric counts them. If the ids only "
            "happen to match, add same_ids=false.",
            seen,
        ): seen,
        f"Another patient's audio is repeated in {pluralize(len(copied), 'row')}.": copied,
        f"The sample rate is lower than any in training, in {pluralize(narrow, 'clip')}.": narrow,
    }
    return [text for text, holds in conditions.items() if holds]
