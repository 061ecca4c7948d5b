"""Says what a clinic's people can and cannot show. It gives no figure of the model on them."""

from itertools import count

import numpy as np

from tbsearch.apply.classifiers import threshold_of
from tbsearch.apply.clinic import ENOUGH_OF_A_CLASS, LocalPeople
from tbsearch.config.settings import WhoSettings
from tbsearch.errors import pluralize
from tbsearch.results.adaptation import Adaptation
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats.intervals import newcombe, wilson
from tbsearch.stats.metrics import auc
from tbsearch.stats.planning import patients_needed
from tbsearch.stats.thresholds import rule_text
from trainables.examples import Array

_WITHIN = 0.1
"""The precision to which a clinic is advised to measure the sensitivity."""
_NOTABLE_LOSS = 0.07
"""A share of the study's positives that only the adapted threshold would miss."""
_NOTABLE_MISS = 0.05
"""A difference between the referral rate that was asked for and the one that was reached."""


def positives_to_test(who: WhoSettings) -> int:
    """Return how many positives it takes to measure the target sensitivity to within `_WITHIN`."""
    lowest_allowed = who.sensitivity - _WITHIN
    return next(n for n in count(1) if wilson(who.sensitivity, n)[0] >= lowest_allowed)


def statements(plan: Adaptation, who: WhoSettings) -> list[str]:
    """Return what was done, what it rests on, and what more people would add."""
    sentences = [f"The threshold was {rule_text(plan.rule)}.", plan.caveat]
    if not plan.moved_all:
        sentences.append(
            "A referral rate says nothing of the classes, so any calibration is still the "
            "study's, and there are no unsure answers. Those need prevalence= or negatives."
        )
    elif not (plan.positives or plan.is_by_referral):
        sentences.append(
            "The threshold follows the negatives, which restores the specificity. It assumes that "
            "the positives' scores have moved with theirs."
        )
    if plan.unlabelled or plan.is_by_referral:
        sentences.append("It assumes that the people came in turn, and were not picked.")
    lacking = ENOUGH_OF_A_CLASS - plan.positives
    if lacking > 0:
        sentences.append(
            f"With {pluralize(lacking, 'more positive')}, the clinic's own would mostly decide a "
            "threshold that aims at a sensitivity."
        )
    halfway_to_one = (1 + who.sensitivity) / 2
    sentences.append(
        f"To test it, give predict other labelled people. It takes {positives_to_test(who):,} new "
        f"positives to measure a sensitivity of {who.sensitivity:g} to within {_WITHIN:g}, and "
        f"{patients_needed(halfway_to_one, who.sensitivity):,} to show that one of "
        f"{halfway_to_one:g} is above it."
    )
    return sentences


def doubts(
    before: list[SavedModel],
    after: list[SavedModel],
    people: LocalPeople,
    study_auc: float,
) -> list[str]:
    """Return warnings of what makes this adaptation doubtful."""
    plan = after[0].adaptation
    exams = people.dataset.exams
    warnings = []
    assert plan
    losses = [_lost_sensitivity(old, new) for old, new in zip(before, after, strict=True)]
    has_enough_positives = plan.rests_on_positives and plan.positives >= ENOUGH_OF_A_CLASS
    if np.mean(losses) > _NOTABLE_LOSS and not has_enough_positives:
        warnings.append(
            "The threshold rose. Unless the recorder has raised the positives' scores too, the "
            "adapted model misses more of them than the original. That is so if these people are "
            "merely sicker than the study's. Test it on local positives before you rely on it."
        )
    if plan.is_by_referral:
        referred = _referred_share(after, people)
        asked = float(plan.rule.partition(":")[2])
        share_of_one_patient = 1 / people.scores[0].count
        if abs(referred - asked) > _NOTABLE_MISS + share_of_one_patient:
            warnings.append(f"Many people have one score, so no threshold refers {asked:.0%}.")
    if plan.positives and plan.negatives:
        auc_interval = newcombe(_local_auc(people), plan.negatives, plan.positives)
        if auc_interval[1] < study_auc:
            warnings.append(
                "The model tells these positives from these negatives clearly less well than it "
                "did the study's. No threshold can mend that. Check the labels and the recordings."
            )
    if 0 < plan.negatives < ENOUGH_OF_A_CLASS and not plan.unlabelled:
        warnings.append(
            f"With only {plan.negatives} negatives, the threshold is rough. Try for "
            f"{ENOUGH_OF_A_CLASS}."
        )
    for level in ("device", "site"):
        if level not in exams:
            continue
        distinct = exams[level].nunique()
        if distinct > 1:
            warnings.append(
                f"One threshold was set for {distinct} {level}s. If they record differently, adapt "
                "the model to each of them."
            )
    return warnings


def _referred_share(models: list[SavedModel], people: LocalPeople) -> float:
    """Return the share of the local people whom a model calls positive, averaged over models."""
    shares = [
        np.average(_decisions(model, local.scores), weights=local.weights)
        for model, local in zip(models, people.scores, strict=True)
    ]
    return float(np.mean(shares))


def _local_auc(people: LocalPeople) -> float:
    """Return the AUC of the models' mean score, on the local people who have a label."""
    exams = people.dataset.exams
    labels = exams["label"].to_numpy()
    weights = exams["weight"].to_numpy()
    scores = np.mean([local.scores for local in people.scores], axis=0)
    labelled = labels >= 0
    return float(auc(labels[labelled], scores[labelled], weights[labelled]))


def _lost_sensitivity(before: SavedModel, after: SavedModel) -> float:
    """Return by how much adapting has lowered the sensitivity on the study's positives."""
    assert before.held_out
    positives = before.held_out.as_applied[before.held_out.labels == 1]
    return float(_decisions(before, positives).mean() - _decisions(after, positives).mean())


def _decisions(model: SavedModel, scores: Array) -> Array:
    """Return a model's decisions on scores that are not yet calibrated."""
    if model.calibration:
        scores = model.calibration(scores)
    return scores >= threshold_of([model])
