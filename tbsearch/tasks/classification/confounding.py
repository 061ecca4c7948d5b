"""Test results by site and by device, and how far either explains the AUC."""

from itertools import combinations

import numpy as np
import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import exam_ids, exam_weights, one_visit_each, visit_ids
from tbsearch.protocol.splits import Fold
from tbsearch.results.summary import (
    MOST_GROUPS,
    Confounding,
    DeviceAgreement,
    DeviceResults,
    GroupResult,
    SiteResults,
)
from tbsearch.stats.association import SIGNIFICANT, association
from tbsearch.stats.bootstrap import Bootstrap, at_thresholds
from tbsearch.stats.metrics import auc_within
from tbsearch.tasks.classification.groups import by_group
from trainables.examples import Array

_EXPLAINED_ALONE = 0.5
"""Warn if the site alone reaches this share of the model's AUC above 0.5."""
_LOST_WITHIN = 0.25
"""Warn if this share of the model's AUC above 0.5 is lost when comparing within sites."""


def site_results(
    decided: pd.DataFrame, dataset: Dataset, splits: list[Fold], bootstrap: Bootstrap
) -> SiteResults:
    """Measure how much of the AUC the site explains, and the test figures of the largest sites."""
    decided = decided.assign(site=exam_ids(decided).map(dataset.exams["site"]))
    confounding = _confounding("site", decided, dataset, splits, bootstrap)
    return SiteResults(**dict(confounding), sites=_largest("site", decided, bootstrap))


def device_results(
    decided: pd.DataFrame, dataset: Dataset, splits: list[Fold], bootstrap: Bootstrap
) -> DeviceResults:
    """Measure how much of the AUC the device explains, and how far one visit's devices agree."""
    return DeviceResults(
        **dict(_confounding("device", decided, dataset, splits, bootstrap)),
        devices=_largest("device", decided, bootstrap),
        agreement=_agreement(decided, bootstrap),
    )


def label_association(dataset: Dataset, level: str) -> float:
    """Return the p-value with which labels differ between sites or between devices."""
    exams = one_visit_each(dataset.exams[dataset.exams["label"] >= 0])
    return association(exams[level], exams["label"], exams["patient"])


def confounding_warning(
    level: str, confounding: Confounding, auc: float, balanced: bool
) -> str | None:
    """Return a warning if the site or device may explain much of the model's AUC, or else None."""
    alone = confounding.alone
    within = confounding.within
    excess = auc - 0.5
    explains = alone.mean - 0.5 >= _EXPLAINED_ALONE * excess
    falls = within is None or auc - within.mean >= _LOST_WITHIN * excess
    # Stratified splits copy chance differences between sites into every test set, so the labels
    # must differ between sites by more than chance.
    if confounding.p_value >= SIGNIFICANT:
        return None
    # A balanced model has been kept from learning the site, so only a fall within sites counts.
    is_suspect = falls or (explains and not balanced)
    if not is_suspect:
        return None
    inside = (
        f"Within {level}s it is {within.mean:.3f}" if within else f"No {level} has both classes"
    )
    remedy = ""
    if not balanced:
        remedy = f" protocol.balance={level} keeps the model from learning the {level}."
    place = "at a new site" if level == "site" else "on a new device"
    return (
        f"{level.capitalize()} alone gives AUC {alone.mean:.3f}, and may explain much of the "
        f"model's {auc:.3f}. {inside}. Expect less {place}; folds.kind={level} measures that."
        f"{remedy}"
    )


def _confounding(
    level: str, decided: pd.DataFrame, dataset: Dataset, splits: list[Fold], bootstrap: Bootstrap
) -> Confounding:
    """Return the AUC of the site or device alone, and the model's AUC within each.

    Alone, a test patient's score is the prevalence at their site among development patients.
    """
    guesses = []
    for number, rows in decided.groupby("outer_fold"):
        development = dataset.at(splits[number].development_positions(dataset)).exams
        weights = development["weight"]
        positive_weights = weights * development["label"]
        groups = development[level]
        prevalence = positive_weights.groupby(groups).sum() / weights.groupby(groups).sum()
        overall_prevalence = positive_weights.sum() / weights.sum()
        scores = rows[level].map(prevalence).fillna(overall_prevalence)
        guesses.append(rows.assign(score=scores.round(12)))  # Equal prevalences must tie.
    metrics, _ = bootstrap.summarise(pd.concat(guesses), at_thresholds([0.5] * len(splits)))
    return Confounding(
        alone=metrics["auc"],
        p_value=label_association(dataset, level),
        within=bootstrap.auc_within(decided, ["outer_fold", level]),
    )


def _largest(level: str, decided: pd.DataFrame, bootstrap: Bootstrap) -> list[GroupResult]:
    groups = sorted(by_group(decided, decided[level], bootstrap), key=lambda group: -group.patients)
    return [_with_site_aucs(level, group, decided) for group in groups[:MOST_GROUPS]]


def _with_site_aucs(level: str, group: GroupResult, decided: pd.DataFrame) -> GroupResult:
    """Add how well the score tells this site or device from the others, within each label."""
    aucs = {}
    for label, name in enumerate(("site_auc_among_negatives", "site_auc_among_positives")):
        rows = decided[decided["label"] == label]
        here = (rows[level] == group.group).to_numpy(int)
        folds = rows["outer_fold"].to_numpy()
        if (pd.Series(here).groupby(folds).nunique() == 2).any():
            scores = rows["score"].to_numpy()
            aucs[name] = float(auc_within(here, scores, folds, exam_weights(rows)))
    return group.model_copy(update=aucs)


def _agreement(decided: pd.DataFrame, bootstrap: Bootstrap) -> DeviceAgreement | None:
    """Compare each pair of a visit's devices. Every visit counts once, however many it has."""
    centred = decided["score"] - decided.groupby("outer_fold")["score"].transform("mean")
    visits = []
    for (fold, visit), rows in decided.groupby(["outer_fold", visit_ids(decided)]):
        if len(rows) > 1:
            first, second = np.transpose(list(combinations(range(len(rows)), 2)))
            decisions = rows["decision"].to_numpy()
            scores = centred[rows.index].to_numpy()
            visits.append(
                {
                    "outer_fold": fold,
                    "patient": rows["patient"].iloc[0],
                    "id": visit,
                    "same": np.mean(decisions[first] == decisions[second]),
                    "mean": scores.mean(),
                    "square": np.mean(scores**2),
                    "product": np.mean(scores[first] * scores[second]),
                }
            )
    if not visits:
        return None
    table = pd.DataFrame(visits)

    def statistic(fold: int, rows: pd.DataFrame, counts: Array) -> dict[str, Array]:
        with np.errstate(invalid="ignore"):
            return {"same": counts @ rows["same"].to_numpy() / counts.sum(axis=1)}

    # Fisher's intraclass correlation is Pearson's over all pairs, each taken in both orders.
    mean, square, product = table[["mean", "square", "product"]].mean()
    variance = square - mean**2
    overall, _ = bootstrap.summarise(table.assign(outer_fold=0), statistic)
    return DeviceAgreement(
        visits=table["id"].nunique(),
        same_decision=overall["same"],
        correlation=(product - mean**2) / variance if variance > 1e-18 else None,
    )
