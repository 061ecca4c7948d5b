"""Says what a clinic's people can and cannot show. It gives no figure of the model on them."""

from itertools import count

import numpy as np

from tbsearch.apply.classifiers import threshold_of
from tbsearch.apply.clinic import LocalPeople
from tbsearch.config.settings import WhoSettings
from tbsearch.errors import pluralize
from tbsearch.results.adaptation import Adaptation
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats.intervals import newcombe, wilson
from tbsearch.stats.metrics import auc
from tbsearch.stats.planning import patients_needed
from tbsearch.stats.thresholds import rule_text
from trainables.examples import Array

ENOUGH_OF_A_CLASS = 30
_WITHIN = 0.1
_NOTABLE_LOSS = 0.07
"""A share of the study's positives that only the adapted threshold would miss."""
_NOTABLE_MISS = 0.05
"""Of a referral rate."""


def positives_to_test(who: WhoSettings) -> int:
    """Return with how many positives the interval of a sensitivity at target reaches 0.1 below."""
    return next(n for n in count(1) if wilson(who.sensitivity, n)[0] >= who.sensitivity - _WITHIN)


def statements(plan: Adaptation, who: WhoSettings) -> list[str]:
    """Return what was done, what it rests on, and what more people would add."""
    said = [f"The threshold was {rule_text(plan.rule)}.", plan.caveat]
    if not plan.moved_all:
        said.append(
            "A referral rate says nothing of the classes, so any calibration is still the "
            "study's, and there are no unsure answers. Those need prevalence= or negatives."
        )
    elif not (plan.positives or plan.is_by_referral):
        said.append(
            "The threshold follows the negatives, which restores the specificity. It assumes that "
            "the positives' scores have moved with theirs."
        )
    if plan.unlabelled or plan.is_by_referral:
        said.append("It assumes that the people came in turn, and were not picked.")
    if (lacking := ENOUGH_OF_A_CLASS - plan.positives) > 0:
        said.append(
            f"With {pluralize(lacking, 'more positive')}, the clinic's own would mostly decide a "
            "threshold that aims at a sensitivity."
        )
    halved = (1 + who.sensitivity) / 2
    said.append(
        f"To test it, give predict other labelled people. It takes {positives_to_test(who):,} new "
        f"positives to measure a sensitivity of {who.sensitivity:g} to within {_WITHIN:g}, and "
        f"{patients_needed(halved, who.sensitivity):,} to show that one of {halved:g} is above it."
    )
    return said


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
    loss = np.mean([_loss(old, new) for old, new in zip(before, after, strict=True)])
    is_backed = plan.rests_on_positives and plan.positives >= ENOUGH_OF_A_CLASS
    if loss > _NOTABLE_LOSS and not is_backed:
        warnings.append(
            "The threshold rose. Unless the recorder has raised the positives' scores too, the "
            "adapted model misses more of them than the original. That is so if these people are "
            "merely sicker than the study's. Test it on local positives before you rely on it."
        )
    if plan.is_by_referral:
        pairs = zip(after, people.scores, strict=True)
        shares = [np.average(_calls(m, own.scores), weights=own.weights) for m, own in pairs]
        asked = float(plan.rule.partition(":")[2])
        if abs(np.mean(shares) - asked) > _NOTABLE_MISS + 1 / people.scores[0].count:
            warnings.append(f"Many people have one score, so no threshold refers {asked:.0%}.")
    if plan.positives and plan.negatives:
        labelled = exams["label"].to_numpy() >= 0
        scores = np.mean([local.scores for local in people.scores], axis=0)[labelled]
        found = auc(
            exams["label"].to_numpy()[labelled], scores, exams["weight"].to_numpy()[labelled]
        )
        if newcombe(float(found), plan.negatives, plan.positives)[1] < study_auc:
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
        if level in exams and (several := exams[level].nunique()) > 1:
            warnings.append(
                f"One threshold was set for {several} {level}s. If they record differently, adapt "
                "the model to each of them."
            )
    return warnings


def _loss(before: SavedModel, after: SavedModel) -> float:
    """Return by how much the share of the study's positives who are called has fallen."""
    assert before.held_out
    positives = before.held_out.as_applied[before.held_out.labels == 1]
    return float(_calls(before, positives).mean() - _calls(after, positives).mean())


def _calls(model: SavedModel, scores: Array) -> Array:
    """Return a model's decisions on scores that are not yet calibrated."""
    return (model.calibration(scores) if model.calibration else scores) >= threshold_of([model])
