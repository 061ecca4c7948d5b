"""The figures that reviewers of a screening test ask for, from a table of test patients.

A *target* is a sensitivity and a specificity that WHO asks for: the run's own, in the `who.*` keys,
or one of `TIERS_2025`. A *rule* says how a threshold is set. A target's *aimed* rule aims at
exactly its sensitivity, and its *margin* rule leaves the most room above both of its rates.

A model that is *adapted to a referral rate* has had its threshold moved by `tbsearch adapt`, so
that it calls a given share of a clinic's people positive.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.config.settings import Settings, WhoSettings
from tbsearch.data.levels import exam_weights, visit_ids
from tbsearch.results.saved_model import SavedModel, threshold_under
from tbsearch.stats.bootstrap import Bootstrap, labels_and_scores, right_rates
from tbsearch.stats.calibration import Calibration, calibration_line
from tbsearch.stats.triage import TIERS_2025, aimed_rule, aims_higher, margin_rule, who_verdict
from tbsearch.stats.utility import ScreeningYield, decision_curve, screening_yield
from tbsearch.tasks.classification.scoring import primary_score
from trainables.examples import Array

Thresholds = Sequence[Mapping[str, float]]
"""For each outer fold in order, the result of `thresholds_of` for its winner. All have the same
keys, so the first shows which thresholds exist."""


def thresholds_of(model: SavedModel, settings: Settings) -> dict[str, float]:
    """Return every threshold at which some figure of the model is taken.

    Those that the model stores keep their keys, such as `audio`, `cough` and `target`. The others
    are of the score on which it decides, and have their rule as key, such as `sensitivity:0.9`.
    """
    by_rule = {}
    # A model of format 1 or 2, or one adapted only to a referral rate, has no held-out scores.
    if model.held_out:
        for target in (settings.who, *TIERS_2025.values()):
            for rule in (aimed_rule(target), margin_rule(target)):
                by_rule[rule] = threshold_under(rule, model.held_out, model.calibration)
    # The stored `target` aims at `who.sensitivity`, unless `tbsearch adapt` set only a threshold
    # for a referral rate. `moved_all` is then false, and `target` is a copy of that threshold.
    if not model.adaptation or model.adaptation.moved_all:
        by_rule[aimed_rule(settings.who)] = model.thresholds["target"]
    by_rule[settings.threshold] = model.thresholds[primary_score(model)]
    return model.thresholds | by_rule


def risks_of(model: SavedModel, scores: Array) -> Array:
    """Return a model's scores as probabilities of being positive, which a decision curve needs.

    A calibrated model's scores already are. Any other's are calibrated here, on its held-out
    development scores. The result is NaN if it has none, like a model of format 1 or 2.
    """
    if model.calibration:
        return scores
    held_out = model.held_out
    if not held_out:
        return np.full(len(scores), np.nan)
    calibration = Calibration.fit(held_out.labels, held_out.as_applied, held_out.weights)
    return calibration(scores)


def screening_figures(
    patients: pd.DataFrame, thresholds: Thresholds, bootstrap: Bootstrap, settings: Settings
) -> dict[str, Any]:
    """Return the WHO verdicts, yields, calibration and decision curve, as fields of `Figures`.

    `patients` has the columns of a predictions file, and `risk` from `risks_of`.
    """
    verdicts = {}
    # The run's own target is judged with the others, under the empty name, and then taken out.
    for name, target in {"": settings.who, **TIERS_2025}.items():
        rule = _verdict_rule(target, thresholds, settings)
        if rule in thresholds[0]:  # A model without held-out scores lacks some tiers' thresholds.
            decided = decided_at(patients, [of_fold[rule] for of_fold in thresholds])
            verdicts[name] = who_verdict(decided, target, rule)
    who = verdicts.pop("")
    # Yields are given at the verdict's threshold and at the run's own, which may be the same.
    rules = [str(who.rule), settings.threshold]
    decided_by_rule = {
        rule: decided_at(patients, [of_fold[rule] for of_fold in thresholds]) for rule in rules
    }
    risks = patients["risk"].to_numpy()
    weights = exam_weights(patients)
    # The calibration line takes rows as independent, but a patient counts once for each visit and
    # each fold that tests them. So its variance is multiplied by the mean of that number, and by
    # the square of `inflation`, the factor on a standard error for the dependence between folds.
    times_tested = weights.sum() / len(bootstrap.patients)
    curve = []
    if not np.isnan(risks).any():
        curve = decision_curve(patients["label"].to_numpy(), risks, weights)
    return {
        "who": who,
        "who_tiers": verdicts,
        "yields": yields(decided_by_rule, bootstrap, settings.prevalence),
        "calibration": calibration_line(
            *labels_and_scores(patients), times_tested * bootstrap.inflation**2, weights
        ),
        "decision_curve": curve,
    }


def _verdict_rule(target: WhoSettings, thresholds: Thresholds, settings: Settings) -> str:
    """Return the rule at whose threshold a target is judged. Only development patients decide.

    A target is met only if the whole interval lies above it. A threshold that aims at exactly the
    target's sensitivity can hardly achieve that, so one with a margin is preferred. That exists
    where development patients reached both rates. The run's own `threshold` beats both if it aims
    at a higher sensitivity, but only for a target with the sensitivity of `who.sensitivity`.
    """
    if target.sensitivity == settings.who.sensitivity and aims_higher(settings.threshold, target):
        return settings.threshold
    if aimed_rule(settings.who) not in thresholds[0]:
        # The model was adapted to a referral rate, and has no other threshold.
        return settings.threshold
    aimed = aimed_rule(target)
    margin = margin_rule(target)
    # In a fold where no threshold reaches both rates, the margin rule gives the aimed threshold.
    # A model without held-out scores has no margin rule at all.
    has_margin = any(
        margin in of_fold and of_fold[margin] != of_fold[aimed] for of_fold in thresholds
    )
    return margin if has_margin else aimed


def decided_at(patients: pd.DataFrame, thresholds: Sequence[float]) -> pd.DataFrame:
    """Return the table with its decisions made again, at one of `thresholds` for each fold."""
    cuts = np.take(thresholds, patients["outer_fold"])
    return patients.assign(decision=(patients["score"] >= cuts).astype(int))


def yields(
    decided: Mapping[str, pd.DataFrame], bootstrap: Bootstrap, prevalence: float | None
) -> list[ScreeningYield]:
    """Return what each rule's decisions would yield: predictive values, tests saved, cases missed.

    `decided` has, by rule, the predictions as decided at that rule's threshold. Each gets a yield
    at the study's prevalence, in which a visit counts once, and another at any given `prevalence`.
    """
    negatives, positives = bootstrap.counts  # The numbers of test patients.
    results = []
    for rule, table in decided.items():
        study_prevalence = table["label"].groupby(visit_ids(table)).first().mean()
        right = right_rates(table)
        rates = right[0], right[1]  # Specificity and sensitivity.
        prevalences = [study_prevalence]
        if prevalence:
            prevalences.append(prevalence)
        for share in prevalences:
            results.append(screening_yield(rule, rates, (negatives, positives), share))
    return results
