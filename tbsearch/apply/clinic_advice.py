"""Says what a clinic's people can and cannot show. It gives no figure of the model on them."""

from itertools import count

import numpy as np

from tbsearch.apply.clinic import LocalPeople
from tbsearch.config.settings import WhoSettings
from tbsearch.errors import pluralize
from tbsearch.results.adaptation import Adaptation
from tbsearch.results.saved_model import SavedModel, threshold_under
from tbsearch.stats.calibration import log_odds
from tbsearch.stats.intervals import newcombe, wilson
from tbsearch.stats.metrics import auc
from tbsearch.stats.planning import patients_needed
from tbsearch.stats.thresholds import rule_text

ENOUGH_OF_A_CLASS = 30
_WITHIN = 0.1
_NOTABLE_RISE = 0.3
"""Of the threshold, in standard deviations of the study's negatives."""


def positives_to_test(who: WhoSettings) -> int:
    """Return with how many positives the interval of a sensitivity at target reaches 0.1 below."""
    return next(n for n in count(1) if wilson(who.sensitivity, n)[0] >= who.sensitivity - _WITHIN)


def statements(plan: Adaptation, who: WhoSettings) -> list[str]:
    """Return what was done, what it rests on, and what more people would add."""
    said = [f"The threshold was {rule_text(plan.rule)}.", plan.caveat]
    if not plan.moved_all:
        said.append(
            "A referral rate says nothing of the classes, so any calibration and unsure answers "
            "are still the study's. With prevalence= or labelled negatives, they move too."
        )
    elif not plan.positives:
        said.append(
            "The threshold follows the negatives, which restores the specificity. It assumes that "
            "the positives' scores have moved with theirs."
        )
    if plan.unlabelled:
        said.append("It assumes that the people came in turn, and were not picked.")
    if (lacking := ENOUGH_OF_A_CLASS - plan.positives) > 0:
        said.append(
            f"With {pluralize(lacking, 'more positive')}, the clinic's own would weigh more than "
            "the study's in setting the threshold."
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
    rule: str,
    study_auc: float,
) -> list[str]:
    """Return warnings of what makes this adaptation doubtful. `rule` is one for held-out scores."""
    plan, exams, warnings = after[0].adaptation, people.dataset.exams, []
    assert plan
    rise = np.mean([_rise(old, new, rule) for old, new in zip(before, after, strict=True)])
    if rise > _NOTABLE_RISE and plan.positives < ENOUGH_OF_A_CLASS:
        warnings.append(
            "The threshold rose, because these people score higher than the study's. If that is "
            "because they are sicker, and not because of the recorder, the adapted model misses "
            "more positives than the original. Add local positives before you rely on it."
        )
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


def _rise(before: SavedModel, after: SavedModel, rule: str) -> float:
    assert before.held_out and after.held_out
    old, new = (threshold_under(rule, each, None) for each in (before.held_out, after.held_out))
    negatives = log_odds(before.held_out.as_applied[before.held_out.labels == 0])
    return float(np.diff(log_odds(np.array([old, new])))[0] / max(negatives.std(), 1e-12))
