"""Fits saved classifiers to a clinic's scored people: thresholds, calibration and ranges."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tbsearch.apply.limits import Limits
from tbsearch.apply.scoring import Scored
from tbsearch.apply.unfamiliar import faulty_exams
from tbsearch.config.settings import Settings
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import exam_ids
from tbsearch.data.tables.clinical import Clinical
from tbsearch.data.tables.manifest import UNLABELLED
from tbsearch.errors import InputError, naming, pluralize
from tbsearch.protocol.clinic import FEWEST_PEOPLE, LocalScores, at_clinic
from tbsearch.protocol.profile import StudyProfile, UsualRange
from tbsearch.results.adaptation import Adaptation
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats.conformal import HIGH, LOW
from tbsearch.stats.thresholds import pick_threshold
from tbsearch.tasks.classification.decisions import with_decisions
from tbsearch.tasks.classification.scoring import primary_score

ENOUGH_OF_A_CLASS = 30
"""A clinic is advised to record this many negatives, and as many positives."""
_MOST_FAULTY = 0.2
"""The share of a clinic's exams that may be left out as faulty, before its audio is refused."""
_FACTS_OF_COMPLETENESS = ("count", "lacking", "unknown", "missing")
"""The kinds of `Limit.fact` that say whether a person's input is complete."""
LOW_PREVALENCE = 0.2
"""The highest prevalence at which people without labels can be used in place of negatives."""


@dataclass(frozen=True)
class LocalPeople:
    """Those of a clinic's people from whom a model may learn."""

    dataset: Dataset
    scores: list[LocalScores]
    """Each model's scores of these people."""
    clinical: pd.DataFrame
    """The models' clinical columns, with a row for each visit."""
    warnings: list[str]
    """Warnings about the people who were left out, and about those whose input is incomplete."""


def usable_people(models: list[SavedModel], scored: Scored, seen: list[str]) -> LocalPeople:
    """Leave out the faulty exams, and the patients `seen` in training.

    The `models` that scored them must have no calibration, because these scores will be compared
    with the study's uncalibrated ones. Raise `InputError` if many exams are faulty.
    """
    table = scored.table.set_axis(exam_ids(scored.table).to_numpy())
    limits = Limits.of(models)
    # This is exams x faults, and each column is named by the text of its warning.
    faults = faulty_exams(limits, scored.warned, scored.as_scored.measures)
    is_faulty = faults.any(axis=1)
    causes = [f"{count:,} of {len(table):,}: {text}" for text, count in faults.sum().items()]
    faulty_patients = sorted(set(table["patient"][is_faulty]))
    if is_faulty.mean() > _MOST_FAULTY:
        refusal = (
            f"The input of {scored.as_given.source} is faulty, and not just different. A model "
            "that was adapted to it would take the fault for normal."
        )
        raise InputError("\n  ".join([naming(refusal, faulty_patients), *causes]))
    warnings = []
    if faulty_patients:
        warnings.append(naming(f"Left out as faulty: {' '.join(causes)}", faulty_patients))
    if seen:
        warning = (
            f"Left out: {pluralize(len(seen), 'patient')} whom the model was trained on, by id or "
            "by audio. If the ids only happen to match, add same_ids=false."
        )
        warnings.append(naming(warning, seen))
    # The clinic's audio is expected to differ from the study's, so those warnings are dropped.
    # Warnings of incomplete input are kept, because a threshold that is set on incomplete input
    # holds only for incomplete input.
    incomplete = {limit.text for limit in limits.all if limit.fact_kind in _FACTS_OF_COMPLETENESS}
    for text, count in scored.warned.sum().items():
        is_already_reported = text in faults
        if text in incomplete and not is_already_reported:
            warnings.append(f"{count:,} of {len(table):,} who set the threshold: {text}")
    kept_exams = table.index[~is_faulty & ~table["patient"].isin(seen)]
    dataset = scored.as_scored.take(scored.as_scored.exam_of_clip.isin(kept_exams).to_numpy())
    if not dataset.clips:
        raise InputError(
            "\n  ".join([f"{scored.as_given.source} has nobody to adapt on.", *warnings])
        )
    exams = dataset.exams
    scores = [
        LocalScores(
            labels=exams["label"].to_numpy(),
            scores=model_scores[primary_score(model)][exams.index].to_numpy(),
            weights=exams["weight"].to_numpy(),
            patients=exams["patient"].to_numpy(),
        )
        for model, model_scores in zip(models, scored.by_model, strict=True)
    ]
    return LocalPeople(dataset, scores, scored.clinical, warnings)


def plan_adaptation(
    people: LocalPeople, rule: str, referral: float | None, prevalence: float | None
) -> Adaptation:
    """Decide how to adapt a model with these people. Raise `InputError` if there is no way.

    `rule` is the threshold's rule, unless `referral` gives a share of the people to call positive.
    `prevalence` is the share of the clinic's people who have the disease.
    """
    local = people.scores[0]  # Only the labels are read, which are the same for every model.
    negatives = local.of_label(0).count
    positives = local.of_label(1).count
    unlabelled = local.of_label(UNLABELLED).count
    has_negatives = negatives >= FEWEST_PEOPLE
    can_use_unlabelled = prevalence is not None and unlabelled >= FEWEST_PEOPLE
    # Either group shows how the clinic's scores differ from the study's. All thresholds and the
    # calibration can then be moved. A referral rate alone gives only the decision's threshold.
    moves_all = has_negatives or can_use_unlabelled
    can_use_referral = bool(referral) and local.count >= FEWEST_PEOPLE
    if not (moves_all or can_use_referral):
        refusal = (
            f"{people.dataset.source} has {pluralize(negatives, 'usable negative')} among "
            f"{pluralize(local.count, 'patient')}. Adapting needs {FEWEST_PEOPLE}, and "
            f"{ENOUGH_OF_A_CLASS} are better. For people without labels, give the share of them to "
            "refer, as referral=0.2, or the low share that has the disease, as prevalence=0.02."
        )
        raise InputError("\n  ".join([refusal, *people.warnings]))
    if prevalence and prevalence > LOW_PREVALENCE and not has_negatives:
        raise InputError(
            f"prevalence={prevalence:g}: above {LOW_PREVALENCE:g}, people without labels do not "
            "show where the negatives' scores lie. Label some negatives, or give referral= alone."
        )
    # More known positives than referrals suggests that the people were picked for their illness.
    if referral and positives > referral * local.count:
        raise InputError(
            f"referral={referral:g} is less than the share of these people who are known to be "
            f"positive ({positives:,} of {local.count:,}). It needs people who came in turn."
        )
    # The record counts people without labels only if their scores are used: for a referral rate,
    # or in place of negatives.
    uses_unlabelled = bool(referral) or not has_negatives
    return Adaptation(
        negatives=negatives,
        positives=positives,
        unlabelled=unlabelled if uses_unlabelled else 0,
        rule=f"referral:{referral:g}" if referral else rule,
        prevalence=prevalence,
        moved_all=moves_all,
    )


def adapted(
    model: SavedModel, local: LocalScores, people: LocalPeople, plan: Adaptation, settings: Settings
) -> SavedModel:
    """Return the model with the clinic's thresholds, calibration and ranges.

    `local` is this model's entry of `people.scores`. `settings` are the run's, except that
    `threshold` is the rule that was chosen for the clinic.
    """
    assert model.held_out
    if plan.moved_all:
        # Estimate the scores that the study would have had at the clinic, and set the thresholds
        # and the calibration on those, as a run does.
        held_out = at_clinic(model.held_out, local, plan.prevalence)
        model = with_decisions(model, held_out, settings, plan.prevalence)
    if plan.is_by_referral:
        model = _with_referral_threshold(model, local, plan)
    return replace(model, profile=_profile(model.profile, people), adaptation=plan)


def _with_referral_threshold(model: SavedModel, local: LocalScores, plan: Adaptation) -> SavedModel:
    """Return the model with a threshold that refers the planned share of the local people."""
    referral = float(plan.rule.partition(":")[2])  # The rule is "referral:SHARE".
    # If everyone is counted as negative, the share that is referred is 1 minus the specificity.
    all_negative = np.zeros(len(local.scores), int)
    rule = f"specificity:{1 - referral}"
    threshold = pick_threshold(rule, all_negative, local.scores, local.weights)
    if model.calibration:
        # The local scores are uncalibrated, but a model's thresholds apply to calibrated ones.
        threshold = float(model.calibration(np.array(threshold)))
    thresholds = model.thresholds | {primary_score(model): threshold}
    if plan.moved_all:
        return replace(model, thresholds=thresholds)
    # The study's held-out scores were not moved to the clinic. So they no longer apply, and
    # neither do the other thresholds that were set on them. `LOW` and `HIGH`, which bound the
    # answer "unsure", are dropped. "target", which aimed at `who.sensitivity`, takes the new value.
    thresholds = {name: value for name, value in thresholds.items() if name not in (LOW, HIGH)}
    return replace(model, thresholds=thresholds | {"target": threshold}, held_out=None)


def _profile(study: StudyProfile, people: LocalPeople) -> StudyProfile:
    """Return the ranges with which the adapted model will compare people, to warn of odd input.

    The audio's ranges are the clinic's, except for a kind of sound that it did not record. A
    clinical column's range covers both the study's and the clinic's values, and has the clinic's
    mean. How often each column is missing remains the study's figure.
    """
    dataset = people.dataset
    clinical = Clinical(people.clinical, study.units)
    local = StudyProfile.of(dataset.measures, clinical, dataset.sounds, dataset.recorders)
    columns = dict(study.columns)
    for name in columns.keys() & local.columns.keys():
        widened = UsualRange.spanning([columns[name], local.columns[name]])
        columns[name] = widened.model_copy(update={"mean": local.columns[name].mean})
    sounds = study.sounds | local.sounds
    return local.model_copy(update={"columns": columns, "missing": study.missing, "sounds": sounds})
