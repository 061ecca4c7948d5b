"""`tbsearch predict`: scores new patients from a run folder alone."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from tbsearch.apply.classifiers import ready_to_apply, rule_of, threshold_of, threshold_origin
from tbsearch.apply.coughs import named_segmenter
from tbsearch.apply.inputs import (
    load_winners,
    note_choice_of_model,
    read_audio_or_manifest,
)
from tbsearch.apply.scoring import Scored, score_patients
from tbsearch.apply.seen import seen_before
from tbsearch.apply.validation import validate
from tbsearch.base.files import write_atomically
from tbsearch.base.outputs import refuse_overwriting, written_together
from tbsearch.base.progress import Listener
from tbsearch.config.settings import (
    FINAL,
    DataSettings,
    FoldChoice,
    Names,
    Prevalence,
    Section,
    Settings,
    SiteChoice,
    Threshold,
)
from tbsearch.data.copies.faults import find_copies, find_near_copies
from tbsearch.data.tables.ids import patient_key
from tbsearch.data.tables.manifest import Manifest
from tbsearch.errors import InputError, naming, pluralize
from tbsearch.reporting.validation import validation_report
from tbsearch.results.cohort import cohort_table
from tbsearch.results.result import Result, load, read_csv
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
    site: SiteChoice = None
    threshold: Threshold | None = None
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
    folder, winners = load_winners(
        options.model, options.fold, "predict", options.encoder, options.site
    )
    note_choice_of_model(options.model, folder, options.site, listener)
    run = load(folder.path)
    settings = folder.read_config().parsed_settings
    models = ready_to_apply(run, winners, options.threshold)
    adaptation = models[0].adaptation
    prevalence = options.prevalence or (adaptation and adaptation.prevalence) or settings.prevalence
    rule = rule_of(models, run, options.threshold)
    settings = settings.model_copy(update={"threshold": rule, "prevalence": prevalence})
    segmenter = named_segmenter(options.segment, listener)
    manifest = read_audio_or_manifest(options.data, None, settings.data)
    if files and (manifest.rows["label"] >= 0).any() and not files.has_report:
        refuse_overwriting(out=files.scores, **files.of_report)
    subgroups = _subgroups(manifest, options, settings, listener)
    scored = score_patients(models, manifest, segmenter)

    seen = seen_before(run, winners, scored, options.data, options.same_ids)
    warnings = scored.all_warnings + _warnings(run, scored, seen)
    if options.threshold and (held_out := models[0].held_out):
        warnings += filter(None, [target_warning(options.threshold, held_out.patient_labels)])
    if measured := validate(scored, seen, subgroups, models, settings):
        warnings += measured.warnings
    elif (manifest.rows["label"] >= 0).any():
        warnings.append("There are no metrics: they need new, scored patients of both classes.")
    if adaptation and not measured:
        warnings.append(adaptation.caveat)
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
        cohort_differs=bool(scored.shifts),
        adapted=bool(adaptation),
        threshold_origin=threshold_origin(models, rule),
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


def _warnings(run: Result, scored: Scored, seen: list[str]) -> list[str]:
    clinic = run.folder.adapted
    dataset = scored.given
    everyone = scored.table["patient"].nunique()
    known = read_csv(clinic.cohort) if clinic else run.cohort
    devices = set(dataset.levels.get("device", ())) if "device" in known else set()
    known_devices = set(map(patient_key, known.get("device", ())))
    unknown = sorted(name for name in devices if patient_key(name) not in known_devices)
    lowest = known["sample_rate"].min()
    narrow = sum(clip.sample_rate < lowest for clip in dataset.clips)
    clips = dict(zip(dataset.rows.index, dataset.clips, strict=True))
    copied = {
        fault.row for find in (find_copies, find_near_copies) for fault in find(clips, dataset.rows)
    }
    conditions = {
        "The model was trained on SYNTHETIC data.": run.synthetic,
        naming(
            f"{len(seen):,} of {everyone:,} patients were seen in training"
            f"{' or in adapting' if clinic else ''}, by id or by audio. Their scores flatter the "
            "model, and no metric counts them. If the ids only happen to match, add "
            "same_ids=false.",
            seen,
        ): seen,
        f"The threshold was not set on the device {' or '.join(unknown):.200}.": unknown,
        f"Another patient's audio is repeated in {pluralize(len(copied), 'row')}.": copied,
        f"The sample rate is lower than any in training, in {pluralize(narrow, 'clip')}.": narrow,
    }
    return [text for text, holds in conditions.items() if holds]
