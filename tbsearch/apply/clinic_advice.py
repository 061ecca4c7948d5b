"""The advice and the warnings of `tbsearch adapt`: what a clinic's people can and cannot show.

No sensitivity or specificity is reported, since the people who set a threshold cannot test it.
"""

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
"""A warning is due if the adapted threshold lowers the study's sensitivity by more than this."""
_NOTABLE_MISS = 0.05
"""A warning is due if the share that is referred is further than this from the one asked for."""


def positives_to_test(who: WhoSettings) -> int:
    """Return how many positives it takes to measure the target sensitivity to within `_WITHIN`.

    That is the fewest for which the lower end of the 95% Wilson interval is so near the target.
    """
    lowest_allowed = who.sensitivity - _WITHIN
    return next(n for n in count(1) if wilson(who.sensitivity, n)[0] >= lowest_allowed)


def statements(plan: Adaptation, who: WhoSettings) -> list[str]:
    """Return sentences on how the threshold was set, what that assumes, and what to do next."""
    sentences = [f"The threshold was {rule_text(plan.rule)}.", plan.caveat]
    set_by_negatives_alone = not plan.positives and not plan.is_by_referral
    if not plan.moved_all:
        # Only the decision's threshold was set, so as to refer a given share of the people.
        sentences.append(
            "A referral rate says nothing of the classes, so any calibration is still the "
            "study's, and there are no unsure answers. Those need prevalence= or negatives."
        )
    elif set_by_negatives_alone:
        sentences.append(
            "The threshold follows the negatives, which restores the specificity. It assumes that "
            "the positives' scores have moved with theirs."
        )
    if plan.unlabelled or plan.is_by_referral:
        # A prevalence or a referral rate holds only for an unselected sample of the clinic.
        sentences.append("It assumes that the people came in turn, and were not picked.")
    lacking = ENOUGH_OF_A_CLASS - plan.positives
    if lacking > 0:
        # The clinic's positives are pooled with the study's to set the threshold, and outweigh
        # those once there are `ENOUGH_OF_A_CLASS` of them.
        sentences.append(
            f"With {pluralize(lacking, 'more positive')}, the clinic's positives would outweigh "
            "the study's in setting a threshold that aims at a sensitivity."
        )
    # The size of a test depends on how good the model truly is. As in `stats/planning.py`, the
    # advice is for a model that misses half as many positives as the target allows.
    good_sensitivity = (1 + who.sensitivity) / 2
    sentences.append(
        f"To test it, give predict other labelled people. It takes {positives_to_test(who):,} new "
        f"positives to measure a sensitivity of {who.sensitivity:g} to within {_WITHIN:g}, and "
        f"{patients_needed(good_sensitivity, who.sensitivity):,} to show that it is above "
        f"{who.sensitivity:g} if it is truly {good_sensitivity:g}."
    )
    return sentences


def doubts(
    before: list[SavedModel],
    after: list[SavedModel],
    people: LocalPeople,
    study_auc: float,
) -> list[str]:
    """Return warnings of what makes this adaptation doubtful.

    `before` and `after` are the same models, in the order of `people.scores`, before and after they
    were adapted. `study_auc` is their run's test AUC.
    """
    plan = after[0].adaptation  # All the models were adapted by one plan.
    assert plan
    exams = people.dataset.exams
    warnings = []
    losses = [_lost_sensitivity(old, new) for old, new in zip(before, after, strict=True)]
    # A higher threshold needs no warning if enough local positives had a say in it.
    has_enough_positives = plan.rests_on_positives and plan.positives >= ENOUGH_OF_A_CLASS
    if np.mean(losses) > _NOTABLE_LOSS and not has_enough_positives:
        warnings.append(
            "The threshold rose. Unless the recorder has raised the positives' scores too, the "
            "adapted model misses more of them than the original. That is so if these people are "
            "merely sicker than the study's. Test it on local positives before you rely on it."
        )
    if plan.is_by_referral:
        referred = _referred_share(after, people)
        asked = float(plan.rule.partition(":")[2])  # The rule is "referral:SHARE".
        # The share that is referred moves in steps of one patient, so that much is allowed for.
        share_of_one_patient = 1 / people.scores[0].count
        if abs(referred - asked) > _NOTABLE_MISS + share_of_one_patient:
            # A larger miss comes from ties: people with equal scores are referred all or none.
            warnings.append(f"Many people have the same score, so no threshold refers {asked:.0%}.")
    if plan.positives and plan.negatives:
        # "Clearly less well" means that even the upper end of the local AUC's 95% interval, by
        # Newcombe's method, is below the study's AUC.
        auc_interval = newcombe(_local_auc(people), plan.negatives, plan.positives)
        if auc_interval[1] < study_auc:
            warnings.append(
                "The model tells these positives from these negatives clearly less well than it "
                "did the study's. No threshold can mend that. Check the labels and the recordings."
            )
    has_few_negatives = 0 < plan.negatives < ENOUGH_OF_A_CLASS
    # If people without labels were used too, the threshold does not rest on those few.
    if has_few_negatives and not plan.unlabelled:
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
    labelled = labels >= 0  # An exam without a label has -1.
    return float(auc(labels[labelled], scores[labelled], weights[labelled]))


def _lost_sensitivity(before: SavedModel, after: SavedModel) -> float:
    """Return by how much adapting has lowered the sensitivity on the study's positives."""
    assert before.held_out
    # These are the uncalibrated development scores on which the study's threshold was set.
    positives = before.held_out.as_applied[before.held_out.labels == 1]
    return float(_decisions(before, positives).mean() - _decisions(after, positives).mean())


def _decisions(model: SavedModel, scores: Array) -> Array:
    """Return a model's decisions on scores that are not yet calibrated."""
    if model.calibration:
        scores = model.calibration(scores)
    return scores >= threshold_of([model])
