"""`tbsearch adapt`: makes a model for one clinic, from a run's model and some local people."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

from pydantic import Field

from tbsearch.apply.classifiers import ready_to_apply, threshold_of
from tbsearch.apply.clinic import LocalPeople, adapted, plan_adaptation, usable_people
from tbsearch.apply.clinic_advice import ENOUGH_OF_A_CLASS, doubts, positives_to_test, statements
from tbsearch.apply.coughs import named_segmenter
from tbsearch.apply.inputs import (
    load_winners,
    model_folders,
    note_choice_of_model,
    read_audio_or_manifest,
)
from tbsearch.apply.scoring import score_patients
from tbsearch.apply.seen import seen_before
from tbsearch.base.files import write_atomically
from tbsearch.base.outputs import refuse_overwriting, written_together
from tbsearch.base.progress import Listener
from tbsearch.config.settings import (
    FINAL,
    DataSettings,
    FoldChoice,
    FoldName,
    Prevalence,
    Section,
    SiteChoice,
    ThresholdRule,
)
from tbsearch.data.copies.faults import find_copies
from tbsearch.data.dataset import Dataset
from tbsearch.errors import InputError, refuse_faults, without_names
from tbsearch.results.adaptation import AdaptationSummary
from tbsearch.results.cohort import cohort_table, write_fingerprints
from tbsearch.results.folder import RunFolder
from tbsearch.results.mlflow_model import write_mlflow_model
from tbsearch.results.result import load
from tbsearch.results.saved_model import SavedModel, threshold_under
from tbsearch.stats.triage import NOT_A_DIAGNOSIS


class AdaptOptions(Section):
    """The keys of `tbsearch adapt`, which docs/adapting.md describes."""

    model: Path
    data: DataSettings = DataSettings()
    out: Path
    threshold: ThresholdRule | None = None
    referral: Annotated[float | None, Field(gt=0, lt=1)] = None
    prevalence: Prevalence = None
    fold: FoldChoice = None
    site: SiteChoice = None
    segment: Path | None = None
    same_ids: bool = True
    encoder: Path | None = None


@dataclass(frozen=True)
class AdaptedModel:
    """A model for one clinic."""

    path: Path
    """Its folder, which `predict` and `export` take as they do a run's."""
    summary: dict[str, Any]
    """The content of `adaptation.json`."""


def adapt(options: AdaptOptions, listener: Listener) -> AdaptedModel:
    """Set a model's thresholds, calibration and ranges on a clinic's people, and save it anew."""
    refuse_overwriting(out=options.out)
    if options.threshold and options.referral:
        raise InputError("threshold= and referral= each decide the threshold. Give one of them.")
    # Only a model that `predict` applies, which is a classifier, can be adapted.
    folder, winners = load_winners(
        options.model, options.fold, command="predict", encoder=options.encoder, site=options.site
    )
    note_choice_of_model(options.model, folder, options.site, listener)
    _refuse_unadaptable(options.model, winners)
    run = load(folder.path)
    settings = folder.read_config().parsed_settings
    settings = settings.model_copy(update={"threshold": options.threshold or settings.threshold})
    models = ready_to_apply(run, winners, settings.threshold)

    segmenter = named_segmenter(options.segment, listener)
    manifest = read_audio_or_manifest(options.data, labelled=None, earlier=settings.data)
    # The local scores are compared with the study's held-out scores, which are uncalibrated.
    uncalibrated = [replace(model, calibration=None) for model in models]
    scored = score_patients(uncalibrated, manifest, segmenter)
    _refuse_copies(scored.as_given)
    seen = seen_before(run, winners, scored, options.data, options.same_ids)
    people = usable_people(uncalibrated, scored, seen)
    plan = plan_adaptation(people, settings.threshold, options.referral, options.prevalence)

    # The models are loaded again as they are stored. In `winners`, each encoder's name was replaced
    # by the place that its weights were loaded from, which may hold on this machine alone.
    _, folders = model_folders(options.model, options.fold, options.site)
    stored = map(SavedModel.load, folders.values())
    fitted = [
        adapted(model, local, people, plan, settings)
        for model, local in zip(stored, people.scores, strict=True)
    ]
    warnings = ["The model was trained on SYNTHETIC data."] if run.synthetic else []
    warnings += scored.warnings + people.warnings
    warnings += doubts(models, fitted, people, run.record.metrics["auc"].mean)
    summary = AdaptationSummary(
        **dict(plan),  # The summary has all the fields of the plan.
        notice=NOT_A_DIAGNOSIS,
        trained_on_synthetic_data=run.synthetic,
        folds=[name for name in winners if name != FINAL],
        threshold=threshold_of(fitted),
        study_threshold=_study_threshold(models, fitted, settings.threshold),
        # "Unverified": too few local positives took part. "Untested": enough of them helped to set
        # the threshold, but no other people have tested it yet.
        sensitivity="unverified" if plan.is_unverified else "untested",
        more_positives_to_set=max(ENOUGH_OF_A_CLASS - plan.positives, 0),
        new_positives_to_test=positives_to_test(settings.who),
        statements=statements(plan, settings.who),
        warnings=without_names(warnings),  # Patients' ids go to the screen, but not in this file.
    )
    fitted_by_fold = dict(zip(winners, fitted, strict=True))
    _write(options.out, folder, fitted_by_fold, people, summary)
    for warning in warnings:
        listener.warn(warning)
    return AdaptedModel(options.out, summary.to_dict())


def _refuse_unadaptable(path: Path, winners: dict[FoldName, SavedModel]) -> None:
    """Raise `InputError` unless every model has the scores of its study's held-out patients.

    Adapting starts from those scores. An adapted model has replaced them by the clinic's, and a
    model of format 1 or 2 never kept them.
    """
    for model in winners.values():
        if model.adaptation:
            raise InputError(
                f"model={path} was already adapted. Adapt the original again, with all of the "
                "clinic's people."
            )
        if not model.held_out:
            raise InputError(
                f"model={path} is from a release that kept no development scores. Run the search "
                "again, or give predict a threshold of your own, as threshold=0.3."
            )


def _refuse_copies(dataset: Dataset) -> None:
    """Raise `InputError` if two patients have the same audio, which would then count twice."""
    # Silent clips are equal without being copies. They are dealt with later, as having no signal.
    clips = {
        row: clip
        for row, clip in zip(dataset.rows.index, dataset.clips, strict=True)
        if not clip.silent
    }
    faults = [f"row {fault.row}: {fault.cause}" for fault in find_copies(clips, dataset.rows)]
    refuse_faults(dataset.source, faults, ["tbsearch check writes the other rows to its out=."])


def _study_threshold(before: list[SavedModel], after: list[SavedModel], rule: str) -> float:
    """Return the threshold that the rule gave in the study, under the adapted calibration.

    That puts it on the scale of the new threshold, so that a user can compare the two.
    """
    thresholds = []
    for old, new in zip(before, after, strict=True):
        assert old.held_out  # See `_refuse_unadaptable`.
        thresholds.append(threshold_under(rule, old.held_out, new.calibration))
    return fmean(thresholds)


def _write(
    out: Path,
    run: RunFolder,
    models: dict[FoldName, SavedModel],
    people: LocalPeople,
    summary: AdaptationSummary,
) -> None:
    """Write the models, a record of the local people, and what the run says of its study.

    The folder is laid out like a run's. `predict` uses the record of the local people to recognise
    them, so that they are left out of a validation.
    """
    with written_together(out) as drafts:
        clinic = RunFolder(drafts[out])
        for name, model in models.items():
            model.save(clinic.model(name))
            write_mlflow_model(clinic.model(name), model)
        write_atomically(clinic.cohort, cohort_table(people.dataset).to_csv(index_label="row"))
        write_fingerprints(clinic, [clip.acoustic_fingerprint for clip in people.dataset.clips])
        summary.write(clinic.adaptation)
        _copy_study(run, clinic.study)


def _copy_study(run: RunFolder, target: RunFolder) -> None:
    """Copy the files that describe a run's study, without its models' weights."""
    # Reports and model cards have a paragraph on the study's methods, which is written from the
    # `model.json` of the first fold's winner.
    model_folder = target.model(0)
    model_folder.mkdir(parents=True)
    shutil.copyfile(run.model(0) / "model.json", model_folder / "model.json")
    inputs = [run.config, run.cohort, run.fingerprints, run.splits]
    outcomes = [run.trials, run.winners, run.predictions, run.results]
    for file in inputs + outcomes:
        if file.exists():
            shutil.copyfile(file, target.path / file.name)
