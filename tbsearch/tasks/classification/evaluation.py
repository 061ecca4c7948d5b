"""Scores a classifier's test patients, and measures the result."""

from collections.abc import Iterable

import pandas as pd

from tbsearch.config.settings import Settings
from tbsearch.protocol.winners import Winner
from tbsearch.results.summary import FusionResult, FusionResults
from tbsearch.results.text_table import with_interval
from tbsearch.stats.bootstrap import Bootstrap, Estimate, at_thresholds
from tbsearch.stats.conformal import conformal_result
from tbsearch.stats.triage import triage_statistic
from tbsearch.tasks.classification.clip_counts import (
    clip_count_results,
    counts_to_try,
    figures_by_count,
)
from tbsearch.tasks.classification.description import characteristics, flow_of
from tbsearch.tasks.classification.groups import by_subgroup, site_results, site_warning
from tbsearch.tasks.classification.scoring import patient_scores, primary_score, with_answers
from tbsearch.tasks.classification.screening import (
    Thresholds,
    risks_of,
    screening_figures,
    thresholds_of,
)
from tbsearch.tasks.classification.shortcuts import find_shortcuts
from tbsearch.tasks.interface import Cohort, Evaluation, FoldTest
from trainables.examples import Array

_UNEVEN = 3
"""Test sets differ much if one has this many times another's pairs of a positive and a negative."""


def evaluate_patients(
    tests: Iterable[FoldTest], winners: list[Winner], cohort: Cohort, settings: Settings
) -> Evaluation:
    owners = cohort.dataset.rows["patient"]
    counts = counts_to_try(owners)
    by_patient, by_cough, by_count, thresholds = [], [], [], []
    for test in tests:
        rows, model = test.rows, test.model
        scores = model.scores(test.features)
        by_patient.append(_patients(test, scores, cohort))
        coughs = test.table(rows["patient"], rows["label"], scores.mean(axis=0), "cough")
        by_cough.append(coughs.assign(row=rows.index))
        by_count.append(figures_by_count(model, rows, scores, cohort.clinical, counts))
        thresholds.append(thresholds_of(model, settings))
    patients, coughs = (pd.concat(each, ignore_index=True) for each in (by_patient, by_cough))
    bootstrap = Bootstrap(patients, settings.protocol.bootstrap, settings.seed)
    measured = measure_patients(patients, thresholds, cohort, bootstrap, settings)

    statistic = at_thresholds([own["cough"] for own in thresholds])
    cough_overall, cough_by_fold = bootstrap.summarise(coughs, statistic)
    by_clips, enough = clip_count_results(by_count, owners)
    weighted, uneven = _weighted_auc(patients, bootstrap, settings)
    figures: dict[str, object] = {"cough_metrics": cough_overall, "weighted_auc": weighted}
    figures |= {"by_clips": by_clips, "clips_to_record": enough}
    folds = [own | {"cough": c} for own, c in zip(measured.folds, cough_by_fold, strict=True)]
    return Evaluation(
        measured.figures | figures, folds, measured.predictions, coughs, measured.warnings + uneven
    )


def measure_patients(
    patients: pd.DataFrame,
    thresholds: Thresholds,
    cohort: Cohort,
    bootstrap: Bootstrap,
    settings: Settings,
) -> Evaluation:
    """Return the fields of `Figures` for a table of predictions that also has `risk`."""
    dataset = cohort.dataset
    own, target = ([each[kind] for each in thresholds] for kind in (settings.threshold, "target"))
    overall, by_fold = bootstrap.summarise(patients, triage_statistic(own, target, settings.who))
    site = warning = None
    if "site" in dataset.rows:
        site = site_results(patients, dataset.patients, cohort.splits, bootstrap)
        warning = site_warning(site, overall["auc"].mean, settings.protocol.balance == "site")

    fused = "fused_score" in patients
    figures = screening_figures(patients, thresholds, bootstrap, settings) | {
        "metrics": overall,
        "conformal": settings.conformal
        and conformal_result(patients, settings.conformal, bootstrap),
        "fusion": _fusion(patients, thresholds, bootstrap) if fused else None,
        "site": site,
        "subgroups": by_subgroup(patients, cohort.subgroups, bootstrap),
        "shortcuts": find_shortcuts(dataset),
        "flow": flow_of(dataset),
        "characteristics": characteristics(dataset, cohort.described),
    }
    patients = patients.drop(columns=["risk"] if fused else ["risk", "audio_score"])
    return Evaluation(figures, list(by_fold), patients, warnings=[warning] if warning else [])


def _patients(test: FoldTest, coughs: Array, cohort: Cohort) -> pd.DataFrame:
    """Return the table of a fold's test patients, from each inner model's scores of their clips."""
    model, kind = test.model, primary_score(test.model)
    scores = patient_scores(model, coughs, test.rows["patient"].to_numpy(), cohort.clinical)
    labels = cohort.dataset.patients.loc[scores.index, "label"]
    table = with_answers(test.table(scores.index, labels, scores[kind], kind), model.thresholds)
    table = table.join(scores.add_suffix("_score"), on="patient")
    return table.assign(risk=risks_of(model, table["score"].to_numpy()))


def _fusion(patients: pd.DataFrame, thresholds: Thresholds, bootstrap: Bootstrap) -> FusionResults:
    tables = {
        n: patients.assign(score=patients[f"{n}_score"]) for n in ("audio", "clinical", "fused")
    }
    results = {}
    for name, table in tables.items():
        metrics, each = bootstrap.summarise(table, at_thresholds([own[name] for own in thresholds]))
        results[name] = FusionResult(metrics=metrics, folds=each)
    added = bootstrap.auc_difference(tables["fused"], tables["clinical"])
    return FusionResults(**results, added_auc=added)


def _weighted_auc(
    patients: pd.DataFrame, bootstrap: Bootstrap, settings: Settings
) -> tuple[Estimate | None, list[str]]:
    """Return the AUC weighted by pairs if test sets are sites or differ much, and any warning."""
    sizes = pd.crosstab(patients["outer_fold"], patients["label"])
    pairs, by_site = sizes.prod(axis=1), settings.folds.kind == "site"
    uneven = pairs.max() >= _UNEVEN * pairs.min()
    weighted = bootstrap.auc_within(patients, ["outer_fold"]) if uneven or by_site else None
    if not uneven:
        return weighted, []
    negative, positive = sizes.loc[pairs.idxmin()]
    warning = (
        f"The test AUC counts each {'site' if by_site else 'fold'} equally, though one has only "
        f"{positive:,} positive and {negative:,} negative patients. Weighted by their sizes, it is "
        f"{with_interval(weighted)}."
    )
    return weighted, [warning]
