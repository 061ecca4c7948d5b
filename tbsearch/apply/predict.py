"""`tbsearch predict`: scores new patients from a run folder alone."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from tbsearch.apply.classifiers import (
    ready_to_apply,
    rule_of,
    threshold_of,
    threshold_origin,
    too_few_patients_warnings,
)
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
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.ids import patient_key
from tbsearch.data.tables.manifest import Manifest
from tbsearch.errors import InputError, naming, pluralize
from tbsearch.reporting.validation import validation_report
from tbsearch.results.cohort import cohort_table
from tbsearch.results.result import Result, load, read_csv
from tbsearch.results.scores_files import ScoresFiles
from tbsearch.results.summary import PredictionSummary
from tbsearch.stats.triage import NOT_A_DIAGNOSIS
from tbsearch.tasks.classification.groups import read_subgroups


class PredictOptions(Section):
    """The keys of `tbsearch predict`, which docs/predicting.md describes."""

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
        # "format" is the version of the stored file, and not a field of the record.
        fields = {name: value for name, value in self.summary.items() if name != "format"}
        return PredictionSummary(**fields)


def predict(options: PredictOptions, listener: Listener) -> Prediction:
    """Score new patients, and measure the result if they have labels."""
    files = ScoresFiles(options.out) if options.out else None
    # The keys are what an error message calls each file.
    outputs = {"out": options.out, "its summary": files.summary if files else None}
    refuse_overwriting(**outputs)
    folder, winners = load_winners(
        options.model, options.fold, command="predict", encoder=options.encoder, site=options.site
    )
    note_choice_of_model(options.model, folder, options.site, listener)
    run = load(folder.path)
    settings = folder.read_config().parsed_settings
    models = ready_to_apply(run, winners, options.threshold)
    adaptation = models[0].adaptation
    clinic_prevalence = adaptation.prevalence if adaptation else None
    prevalence = options.prevalence or clinic_prevalence or settings.prevalence
    rule = rule_of(models, run, options.threshold)
    # A validation computes its figures under the run's settings, but for these two.
    settings = settings.model_copy(update={"threshold": rule, "prevalence": prevalence})
    segmenter = named_segmenter(options.segment, listener)
    manifest = read_audio_or_manifest(options.data, labelled=None, earlier=settings.data)
    # With labels, a report is written too. It may replace an earlier report of `predict` (see
    # `_write`), but no other files that happen to have those names.
    if files and _has_labels(manifest) and not files.has_report:
        # `out` is given again to check that it is none of the report's files.
        refuse_overwriting(out=files.scores, **files.of_report)
    subgroups = _subgroups(manifest, options, settings, listener)
    scored = score_patients(models, manifest, segmenter)

    seen = seen_before(run, winners, scored, options.data, options.same_ids)
    warnings = scored.all_warnings + _warnings(run, scored, seen)
    if options.threshold:
        warnings += too_few_patients_warnings(options.threshold, models)
    evaluation = validate(scored, seen, subgroups, models, settings)
    if evaluation:
        warnings += evaluation.warnings
    elif _has_labels(manifest):
        warnings.append("There are no metrics: they need new, scored patients of both classes.")
    # The caveat says that the adapted threshold is untested, so it is left out after a validation.
    if adaptation and not evaluation:
        warnings.append(adaptation.caveat)
    figures = evaluation.figures if evaluation else {}
    summary = PredictionSummary(
        notice=NOT_A_DIAGNOSIS,
        trained_on_synthetic_data=run.synthetic,
        folds=[name for name in winners if name != FINAL],
        threshold=threshold_of(models),
        threshold_rule=settings.threshold,
        seen_in_training=seen,
        skipped=scored.as_given.skipped.to_dict("records"),
        warnings=warnings,
        warned=scored.warned.sum().to_dict(),
        cohort_differs=bool(scored.shifts),
        adapted=bool(adaptation),
        threshold_origin=threshold_origin(models, rule),
        **figures,
    )
    if files:
        predictions = evaluation.predictions if evaluation else None
        _write(files, run, scored, summary, predictions)
    report = files.report if files and evaluation else None
    return Prediction(scored.table, summary.to_dict(), report)


def _has_labels(manifest: Manifest) -> bool:
    """Return whether any row has a label. A row without one has -1."""
    return bool((manifest.rows["label"] >= 0).any())


def _write(
    files: ScoresFiles,
    run: Result,
    scored: Scored,
    summary: PredictionSummary,
    predictions: pd.DataFrame | None,
) -> None:
    """Write the scores and their summary, and with `predictions` a validation's report.

    If the user has deleted earlier scores of this name but left their report, that report is
    replaced or removed.
    """
    outputs = [files.summary, files.scores]
    if predictions is not None or files.has_report:
        outputs = [*files.of_report.values(), *outputs]
    with written_together(*outputs) as drafts:
        write_atomically(drafts[files.scores], scored.table.to_csv(index=False))
        summary.write(drafts[files.summary])
        if predictions is not None:
            write_atomically(drafts[files.predictions], predictions.to_csv(index=False))
            clips = cohort_table(scored.as_scored)
            report = validation_report(files.scores.name, run, summary, predictions, clips)
            report.write(drafts[files.report], drafts[files.exports])


def _subgroups(
    manifest: Manifest, options: PredictOptions, settings: Settings, listener: Listener
) -> pd.DataFrame:
    """Read the subgroups that were asked for, or else those of the run that this manifest has.

    The run's are not looked for in a manifest without labels, which gets no figures.
    """
    if options.subgroups is not None:
        return read_subgroups(manifest, options.subgroups, manifest.options)
    tables = [pd.DataFrame()]  # `pd.concat` needs at least one table.
    if _has_labels(manifest):
        for name in settings.subgroups:
            try:
                tables.append(read_subgroups(manifest, [name], manifest.options))
            except InputError as error:
                reason = str(error).splitlines()[0]
                listener.note(f"There are no figures by {name}. {reason}")
    return pd.concat(tables, axis=1)


def _warnings(run: Result, scored: Scored, seen: list[str]) -> list[str]:
    """Return the warnings about the model's training data, and about copied audio."""
    clinic = run.folder.adapted  # The folder of the adapted model, or None.
    dataset = scored.as_given
    # These are the clips on which the threshold was set: the clinic's, or else the study's.
    known_clips = read_csv(clinic.cohort) if clinic else run.cohort
    warnings = []
    if run.synthetic:
        warnings.append("The model was trained on SYNTHETIC data.")
    if seen:
        patient_count = scored.table["patient"].nunique()
        stage = "in training or in adapting" if clinic else "in training"
        warning = (
            f"{len(seen):,} of {patient_count:,} patients were seen {stage}, by id or by audio. "
            "Their scores flatter the model, and no metric counts them. If the ids only happen to "
            "match, add same_ids=false."
        )
        warnings.append(naming(warning, seen))
    if devices := _unknown_devices(dataset, known_clips):
        warnings.append(f"The threshold was not set on the device {' or '.join(devices):.200}.")
    if copied := _copied_rows(dataset):
        warnings.append(f"Another patient's audio is repeated in {pluralize(len(copied), 'row')}.")
    lowest_rate = known_clips["sample_rate"].min()
    low_rate_clips = [clip for clip in dataset.clips if clip.sample_rate < lowest_rate]
    if low_rate_clips:
        known_from = "at the clinic" if clinic else "in training"
        warnings.append(
            f"The sample rate is lower than any {known_from}, in "
            f"{pluralize(len(low_rate_clips), 'clip')}."
        )
    return warnings


def _unknown_devices(dataset: Dataset, known_clips: pd.DataFrame) -> list[str]:
    """Return the dataset's devices that `known_clips` lacks, if that table names devices at all."""
    if "device" not in known_clips:
        return []
    # `patient_key` ignores case and spacing, in a device's name as in an id.
    known_devices = set(map(patient_key, known_clips["device"]))
    devices = set(dataset.levels.get("device", ()))
    return sorted(name for name in devices if patient_key(name) not in known_devices)


def _copied_rows(dataset: Dataset) -> set[int]:
    """Return the rows whose audio is an exact or a near copy of another patient's."""
    clips = dict(zip(dataset.rows.index, dataset.clips, strict=True))
    faults = find_copies(clips, dataset.rows) + find_near_copies(clips, dataset.rows)
    return {fault.row for fault in faults}
