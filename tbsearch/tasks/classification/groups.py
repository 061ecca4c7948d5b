"""Test results within subgroups, and against each kind of negative.

A study has kinds of negative if several of its labels count as negative, such as healthy people and
people with another disease. A table called `decided` has the rows of `predictions.csv`: the
`outer_fold`, `patient`, `label`, `score` and `decision` of each test exam. An AUC here compares
only exams of one outer fold, because different folds' models do not score on one scale.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tbsearch.config.settings import DataSettings
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import visit_ids
from tbsearch.data.tables.clinical import as_numbers, is_numeric, read_clinical
from tbsearch.data.tables.clinical_checks import refuse_identifiers, with_rare_pooled
from tbsearch.data.tables.manifest import Manifest
from tbsearch.data.tables.table import column_name, parse_number
from tbsearch.errors import InputError
from tbsearch.results.summary import MOST_GROUPS, GroupResult, NegativeResult
from tbsearch.stats.bootstrap import Bootstrap, Estimate, class_counts, right_rates
from tbsearch.stats.intervals import wilson
from tbsearch.tasks.classification.description import MISSING

_MOST_NUMBERS_AS_GROUPS = 5
"""A numeric column with at most this many distinct values gets a group for each value."""


def read_subgroups(
    dataset: Dataset | Manifest, columns: Sequence[str], options: DataSettings
) -> pd.DataFrame:
    """Return the columns that the key `subgroups` names, as text, with a row for each visit.

    Raise `InputError` for a column that nearly identifies people, or would give too many groups.
    The columns of devices and kinds of sound are passed over, as those always get their figures.
    """
    clip_columns = {column_name(options.levels.get(level, "")) for level in ("device", "sound")}
    visit_columns = [name for name in columns if column_name(name) not in clip_columns]
    table = read_clinical(dataset, visit_columns, "subgroups", decimal=options.decimal).table
    refuse_identifiers(table, "subgroups")
    for name, cells in table.items():
        if _as_groups(cells).nunique() > MOST_GROUPS:
            raise InputError(f"subgroups: the column {name} has more than {MOST_GROUPS} values")
    return table


def by_subgroup(
    decided: pd.DataFrame, columns: pd.DataFrame, bootstrap: Bootstrap
) -> dict[str, list[GroupResult]]:
    """Return, by column, the figures of each of its groups. `columns` is from `read_subgroups`."""
    visits = visit_ids(decided)
    return {
        name: by_group(decided, visits.map(_as_groups(cells)), bootstrap)
        for name, cells in columns.items()
    }


def _as_groups(cells: pd.Series) -> pd.Series:
    """Return the name of each cell's group.

    A column of many distinct numbers is split into the lowest, middle and highest third, each named
    by its range. In any other column each value is a group, but rare ones are pooled, since their
    figures would reveal patients' labels. Empty cells form the group `MISSING`.
    """
    if is_numeric(cells) and cells[cells != ""].nunique() > _MOST_NUMBERS_AS_GROUPS:
        numbers = pd.Series(as_numbers(cells), cells.index)
        tertiles = numbers.quantile([1 / 3, 2 / 3])
        thirds = numbers.groupby(np.searchsorted(tertiles, numbers))
        lowest = thirds.transform("min")
        highest = thirds.transform("max")
        names = [f"{low:g} to {high:g}" for low, high in zip(lowest, highest, strict=True)]
        # An empty cell was sorted into a third like any other, and is now made empty again.
        groups = pd.Series(names, cells.index).where(numbers.notna(), "")
    else:
        groups = with_rare_pooled(cells)
    return groups.replace("", MISSING)


def by_group(decided: pd.DataFrame, groups: pd.Series, bootstrap: Bootstrap) -> list[GroupResult]:
    """Return each group's size, AUC, sensitivity and specificity.

    `groups` names the group of each row of `decided`.
    """
    results = []
    for name, rows in decided.groupby(groups):
        # A patient whose label changes between visits is counted as positive.
        labels = rows.groupby("patient")["label"].max()
        rates = _rates(rows)
        specificity = rates.get(0)
        sensitivity = rates.get(1)
        results.append(
            GroupResult(
                group=name,
                patients=len(labels),
                positive=int(labels.sum()),
                auc=bootstrap.auc_within(rows, ["outer_fold"]),
                sensitivity=sensitivity.mean if sensitivity else None,
                specificity=specificity.mean if specificity else None,
                sensitivity_ci=sensitivity.ci if sensitivity else None,
                specificity_ci=specificity.ci if specificity else None,
            )
        )
    return sorted(results, key=lambda result: _natural_order(result.group))


def by_kind_of_negative(
    decided: pd.DataFrame, visits: pd.DataFrame, bootstrap: Bootstrap
) -> list[NegativeResult]:
    """Return, for each kind of negative, its specificity and the AUC of all positives against it.

    `visits` is `Dataset.visits`. It has the column `negative` only if there are several kinds. Only
    the first `MOST_GROUPS` kinds, in order of name, are returned.
    """
    if "negative" not in visits:
        return []
    kinds = visit_ids(decided).map(visits["negative"])
    is_positive = decided["label"] == 1
    results = []
    for kind in sorted(set(kinds[~is_positive]), key=_natural_order)[:MOST_GROUPS]:
        negatives = decided[~is_positive & (kinds == kind)]
        results.append(
            NegativeResult(
                kind=kind,
                patients=negatives["patient"].nunique(),
                auc=bootstrap.auc_within(decided[is_positive | (kinds == kind)], ["outer_fold"]),
                specificity=_rates(negatives)[0],
            )
        )
    return results


def negatives_warnings(results: list[NegativeResult]) -> list[str]:
    """Return a warning if the model does clearly worse against one kind of negative.

    That is so if the whole interval of the lowest AUC lies below the highest AUC.
    """
    aucs = {result.kind: result.auc for result in results if result.auc}
    if not aucs:
        return []
    hardest = min(aucs, key=lambda kind: aucs[kind].mean)
    easiest = max(aucs, key=lambda kind: aucs[kind].mean)
    if aucs[hardest].ci[1] >= aucs[easiest].mean:
        return []
    return [
        f"The AUC is {aucs[easiest].mean:.3f} against {easiest}, but {aucs[hardest].mean:.3f} "
        f"against {hardest}. The overall figure depends on this study's mix of them, so quote the "
        "one for the people whom a clinic would see."
    ]


def _rates(decided: pd.DataFrame) -> dict[int, Estimate]:
    """Return the share of right decisions by label: specificity under 0, sensitivity under 1.

    A label that the rows lack is left out. The intervals count patients, and not rows.
    """
    patients = class_counts(decided)
    return {
        label: Estimate(mean=rate, ci=wilson(rate, patients[label]))
        for label, rate in right_rates(decided).items()
    }


def _natural_order(name: str) -> tuple[bool, float, str]:
    """Return a key that sorts groups by the number that starts their name, and then by name.

    So "9 to 12" comes before "13 to 20". A name without a number counts as 0. `MISSING` is last.
    """
    first_word = name.partition(" ")[0]
    return name == MISSING, parse_number(first_word) or 0.0, name
