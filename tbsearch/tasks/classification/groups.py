"""Test results within sites and other groups of patients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.clinical import as_numbers, is_numeric, read_clinical
from tbsearch.data.tables.clinical_checks import refuse_identifiers, with_rare_pooled
from tbsearch.data.tables.manifest import Manifest
from tbsearch.data.tables.table import parse_number
from tbsearch.errors import InputError
from tbsearch.protocol.splits import Fold
from tbsearch.results.summary import MOST_GROUPS, GroupResult, SiteResults
from tbsearch.stats.association import SIGNIFICANT, association
from tbsearch.stats.bootstrap import Bootstrap, at_thresholds
from tbsearch.stats.intervals import wilson
from tbsearch.stats.metrics import auc_within
from tbsearch.tasks.classification.description import MISSING

_MOST_NUMBERS_AS_GROUPS = 5
_EXPLAINED_ALONE, _LOST_WITHIN = 0.5, 0.25
"""Shares of the AUC's excess over chance: reached by site alone, and lost within sites."""


def read_subgroups(
    dataset: Dataset | Manifest, columns: Sequence[str], decimal: str
) -> pd.DataFrame:
    """Return these columns with a row for each patient, if they can be made into groups."""
    table = read_clinical(dataset, columns, "subgroups", decimal=decimal).table
    refuse_identifiers(table, "subgroups")
    for name, cells in table.items():
        if _as_groups(cells).nunique() > MOST_GROUPS:
            raise InputError(f"subgroups: the column {name} has more than {MOST_GROUPS} values")
    return table


def by_subgroup(
    decided: pd.DataFrame, columns: pd.DataFrame, bootstrap: Bootstrap
) -> dict[str, list[GroupResult]]:
    return {name: by_group(decided, _as_groups(own), bootstrap) for name, own in columns.items()}


def _as_groups(cells: pd.Series) -> pd.Series:
    """Return each cell's group: categories as they are, and numbers in thirds."""
    if is_numeric(cells) and cells[cells != ""].nunique() > _MOST_NUMBERS_AS_GROUPS:
        numbers = pd.Series(as_numbers(cells), cells.index)
        thirds = numbers.groupby(np.searchsorted(numbers.quantile([1 / 3, 2 / 3]), numbers))
        ranges = thirds.transform("min"), thirds.transform("max")
        names = ["{:g} to {:g}".format(*ends) for ends in zip(*ranges, strict=True)]
        cells = pd.Series(names, cells.index).where(numbers.notna(), "")
    else:
        cells = with_rare_pooled(cells)
    return cells.replace("", MISSING)


def by_group(decided: pd.DataFrame, groups: pd.Series, bootstrap: Bootstrap) -> list[GroupResult]:
    """Return each group's size, AUC, sensitivity and specificity."""
    results = []
    for name, rows in decided.groupby(decided["patient"].map(groups)):
        labels = rows.groupby("patient")["label"].max()
        rates = (rows["decision"] == rows["label"]).groupby(rows["label"]).mean()
        bounds = {
            label: wilson(rate, (labels == label).sum() / bootstrap.inflation**2)
            for label, rate in rates.items()
        }
        results.append(
            GroupResult(
                group=name,
                patients=len(labels),
                positive=int(labels.sum()),
                auc=bootstrap.auc_within(rows, ["outer_fold"]),
                sensitivity=rates.get(1),
                specificity=rates.get(0),
                sensitivity_ci=bounds.get(1),
                specificity_ci=bounds.get(0),
            )
        )
    return sorted(results, key=lambda result: _natural_order(result.group))


def _natural_order(name: str) -> tuple[bool, float, str]:
    return name == MISSING, parse_number(name.split()[0]) or 0.0, name


def site_results(
    decided: pd.DataFrame, patients: pd.DataFrame, splits: list[Fold], bootstrap: Bootstrap
) -> SiteResults:
    """Measure how much of the AUC the site explains, and the test figures of the largest sites."""
    decided, guesses = decided.assign(site=decided["patient"].map(patients["site"])), []
    for number, rows in decided.groupby("outer_fold"):
        known = patients.loc[splits[number].development.index]
        prevalence = rows["site"].map(known.groupby("site")["label"].mean())
        guesses.append(rows.assign(score=prevalence.fillna(known["label"].mean())))
    alone = bootstrap.summarise(pd.concat(guesses), at_thresholds([0.5] * len(splits)))[0]["auc"]
    sites = sorted(by_group(decided, patients["site"], bootstrap), key=lambda site: -site.patients)
    return SiteResults(
        alone=alone,
        p_value=association(patients["site"], patients["label"]),
        within=bootstrap.auc_within(decided, ["outer_fold", "site"]),
        sites=[_with_site_aucs(site, decided) for site in sites[:MOST_GROUPS]],
    )


def _with_site_aucs(site: GroupResult, decided: pd.DataFrame) -> GroupResult:
    """Add how well the score tells this site from the others, among patients of each label."""
    aucs = {}
    for label, name in enumerate(("site_auc_among_negatives", "site_auc_among_positives")):
        rows = decided[decided["label"] == label]
        here, folds = (rows["site"] == site.group).to_numpy(int), rows["outer_fold"].to_numpy()
        if (pd.Series(here).groupby(folds).nunique() == 2).any():
            aucs[name] = float(auc_within(here, rows["score"].to_numpy(), folds))
    return site.model_copy(update=aucs)


def site_warning(site: SiteResults, auc: float, balanced: bool = False) -> str | None:
    """Return a warning if the site may explain much of the model's AUC, or else None."""
    alone, within, excess = site.alone, site.within, auc - 0.5
    explains = alone.mean - 0.5 >= _EXPLAINED_ALONE * excess
    falls = within is None or auc - within.mean >= _LOST_WITHIN * excess
    # Stratified splits copy chance differences between sites into every test set.
    if site.p_value >= SIGNIFICANT or not (falls or (explains and not balanced)):
        return None
    inside = f"Within sites it is {within.mean:.3f}" if within else "No site has both classes"
    remedy = "" if balanced else " protocol.balance=site keeps the model from learning the site."
    return (
        f"Site alone gives AUC {alone.mean:.3f}, and may explain much of the model's {auc:.3f}. "
        f"{inside}. Expect less at a new site; folds.kind=site measures that.{remedy}"
    )
