"""Test results by site and by device, and how far either explains the AUC.

If some sites have more positives than others, a model can score well just by recognising the site.
Devices are treated in the same way: `level` is `site` or `device`, and what is said of sites holds
for both. A table called `decided` has the rows of `predictions.csv`, one for each test exam.

`alone` is the AUC of scoring each exam by its site's share of positives, without the sound.
`within` is the model's AUC when only exams of one site are compared.
"""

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
"""Warn if the site alone gives this share of the model's margin over chance, which is AUC 0.5."""
_LOST_WITHIN = 0.25
"""Warn if this share of that margin is lost when only patients of one site are compared."""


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
    """Return the p-value of a test of whether labels differ between sites or between devices.

    Unlabelled exams, whose label is -1, are left out. The test needs independent patients, so only
    one visit of each counts.
    """
    exams = one_visit_each(dataset.exams[dataset.exams["label"] >= 0])
    return association(exams[level], exams["label"], exams["patient"])


def confounding_warning(
    level: str, confounding: Confounding, auc: float, balanced: bool
) -> str | None:
    """Return a warning if the site or device may explain much of the model's AUC, or else None.

    `auc` is the model's test AUC. `balanced` is whether `protocol.balance` names this level.
    """
    alone = confounding.alone
    within = confounding.within
    margin = auc - 0.5
    site_alone_explains = alone.mean - 0.5 >= _EXPLAINED_ALONE * margin
    # `within` is None if no site has both classes in a test set. The site may then explain it all.
    falls_within_sites = within is None or auc - within.mean >= _LOST_WITHIN * margin
    # Stratified splits give a site the same prevalence in development and in test, so even a chance
    # difference between sites gives the site alone an AUC above 0.5. So chance is ruled out first.
    if confounding.p_value >= SIGNIFICANT:
        return None
    # A balanced model has been kept from learning the site, so only a fall within sites counts.
    is_suspect = falls_within_sites or (site_alone_explains and not balanced)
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

    Alone, a test patient's score is the prevalence at their site among development patients. If
    their site has no development patients, it is the prevalence over all sites.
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
        # Equal prevalences must tie in the AUC, even if their sums were rounded differently.
        guesses.append(rows.assign(score=scores.round(12)))
    # Only the AUC is read from these metrics, so the threshold of 0.5 has no effect.
    metrics, _ = bootstrap.summarise(pd.concat(guesses), at_thresholds([0.5] * len(splits)))
    return Confounding(
        alone=metrics["auc"],
        p_value=label_association(dataset, level),
        within=bootstrap.auc_within(decided, ["outer_fold", level]),
    )


def _largest(level: str, decided: pd.DataFrame, bootstrap: Bootstrap) -> list[GroupResult]:
    """Return the figures of the `MOST_GROUPS` sites with the most test patients, largest first."""
    groups = sorted(by_group(decided, decided[level], bootstrap), key=lambda group: -group.patients)
    return [_with_site_aucs(level, group, decided) for group in groups[:MOST_GROUPS]]


def _with_site_aucs(level: str, group: GroupResult, decided: pd.DataFrame) -> GroupResult:
    """Add how well the score tells this site or device from the others, within each label.

    Among patients of one label, an AUC far from 0.5 shows that the score follows the site.
    """
    aucs = {}
    for label, name in enumerate(("site_auc_among_negatives", "site_auc_among_positives")):
        rows = decided[decided["label"] == label]
        is_at_site = (rows[level] == group.group).to_numpy(int)
        folds = rows["outer_fold"].to_numpy()
        # Exams are compared within folds, so some fold must test both this site and another.
        if (pd.Series(is_at_site).groupby(folds).nunique() == 2).any():
            scores = rows["score"].to_numpy()
            aucs[name] = float(auc_within(is_at_site, scores, folds, exam_weights(rows)))
    return group.model_copy(update=aucs)


def _agreement(decided: pd.DataFrame, bootstrap: Bootstrap) -> DeviceAgreement | None:
    """Return how far the devices that recorded one visit agree, in decisions and in scores.

    Every visit counts once, however many devices it has. Return None if no visit has two.
    """
    # Each fold's model has its own mean score. A visit's devices share that offset, so it is taken
    # off, or it would count as agreement.
    centred = decided["score"] - decided.groupby("outer_fold")["score"].transform("mean")
    visits = []
    for (fold, visit), rows in decided.groupby(["outer_fold", visit_ids(decided)]):
        if len(rows) > 1:
            # The positions in `rows` of the two devices of every pair.
            first, second = np.transpose(list(combinations(range(len(rows)), 2)))
            decisions = rows["decision"].to_numpy()
            scores = centred[rows.index].to_numpy()
            visits.append(
                {
                    "outer_fold": fold,
                    "patient": rows["patient"].iloc[0],
                    "id": visit,
                    "same": np.mean(decisions[first] == decisions[second]),
                    # These three moments give the correlation below.
                    "mean": scores.mean(),
                    "square": np.mean(scores**2),
                    "product": np.mean(scores[first] * scores[second]),
                }
            )
    if not visits:
        return None
    table = pd.DataFrame(visits)

    def statistic(fold: int, rows: pd.DataFrame, counts: Array) -> dict[str, Array]:
        """Return the mean of `same` in each resample. `counts` is resamples x visits."""
        with np.errstate(invalid="ignore"):  # A resample that has none of these visits gives NaN.
            return {"same": counts @ rows["same"].to_numpy() / counts.sum(axis=1)}

    # Fisher's intraclass correlation is Pearson's over all pairs, each taken in both orders.
    # Both sides of a pair then have one mean and one variance, and their covariance is
    # `product - mean**2`.
    mean, square, product = table[["mean", "square", "product"]].mean()
    variance = square - mean**2
    # All visits are put in one fold, so that the share is of all visits and not a mean over folds.
    overall, _ = bootstrap.summarise(table.assign(outer_fold=0), statistic)
    return DeviceAgreement(
        visits=table["id"].nunique(),
        same_decision=overall["same"],
        # A variance this small is rounding error: all scores are equal, and have no correlation.
        correlation=(product - mean**2) / variance if variance > 1e-18 else None,
    )
