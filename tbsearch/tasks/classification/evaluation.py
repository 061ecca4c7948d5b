"""Scores a classifier's test patients, and measures the result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from tbsearch.protocol.winners import Winner
from tbsearch.results.summary import FusionResult
from tbsearch.settings import Settings
from tbsearch.stats.bootstrap import Bootstrap, at_thresholds
from tbsearch.stats.conformal import conformal_result
from tbsearch.stats.triage import triage_statistic, who_verdict
from tbsearch.tasks.classification.clip_counts import (
    clip_count_results,
    counts_to_try,
    figures_by_count,
)
from tbsearch.tasks.classification.groups import by_group, site_results, site_warning
from tbsearch.tasks.classification.scoring import patient_scores, primary_score, with_answers
from tbsearch.tasks.interface import Cohort, Evaluation, FoldTest


def evaluate_patients(
    tests: Iterable[FoldTest], winners: list[Winner], cohort: Cohort, settings: Settings
) -> Evaluation:
    owners = cohort.dataset.rows["patient"]
    counts = counts_to_try(owners)
    by_patient, by_cough, by_count = zip(*(_score(t, cohort, counts) for t in tests), strict=True)
    patients, coughs = (pd.concat(each, ignore_index=True) for each in (by_patient, by_cough))
    bootstrap = Bootstrap(patients, settings.protocol.bootstrap, settings.seed)
    thresholds = [winner.thresholds for winner in winners]
    measured = measure_patients(patients, thresholds, cohort, bootstrap, settings)

    statistic = at_thresholds([own["cough"] for own in thresholds])
    cough_overall, cough_by_fold = bootstrap.summarise(coughs, statistic)
    by_clips, enough = clip_count_results(list(by_count), owners)
    figures = {"cough_metrics": cough_overall, "by_clips": by_clips, "clips_to_record": enough}
    folds = [own | {"cough": c} for own, c in zip(measured.folds, cough_by_fold, strict=True)]
    return Evaluation(
        measured.figures | figures, folds, measured.predictions, coughs, measured.warnings
    )


def measure_patients(
    patients: pd.DataFrame,
    thresholds: Sequence[Mapping[str, float]],
    cohort: Cohort,
    bootstrap: Bootstrap,
    settings: Settings,
) -> Evaluation:
    """Return the fields of `Figures` for a table of predictions, given each fold's thresholds."""

    def cuts(kind: str) -> list[float]:
        return [own[kind] for own in thresholds]

    fused = "fused_score" in patients
    statistic = triage_statistic(cuts("fused" if fused else "audio"), cuts("target"), settings.who)
    overall, by_fold = bootstrap.summarise(patients, statistic)

    fusion = {}
    for name in ("audio", "clinical", "fused") if fused else ():
        table = patients.assign(score=patients[f"{name}_score"])
        metrics, each = bootstrap.summarise(table, at_thresholds(cuts(name)))
        fusion[name] = FusionResult(metrics=metrics, folds=each)

    site = warning = None
    if "site" in cohort.dataset.rows:
        site = site_results(patients, cohort.dataset.patients, cohort.splits, bootstrap)
        warning = site_warning(site, overall["auc"].mean, settings.protocol.balance == "site")

    figures: dict[str, Any] = {
        "metrics": overall,
        "who": who_verdict(patients, settings.who, bootstrap.inflation),
        "conformal": settings.conformal
        and conformal_result(patients, settings.conformal, bootstrap),
        "fusion": fusion,
        "site": site,
        "subgroups": {
            name: by_group(patients, groups, bootstrap) for name, groups in cohort.subgroups.items()
        },
    }
    patients = patients if fused else patients.drop(columns="audio_score")
    return Evaluation(figures, list(by_fold), patients, warnings=[warning] if warning else [])


def _score(
    test: FoldTest, cohort: Cohort, counts: list[int]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return the tables of a fold's test patients, of their coughs, and by number of coughs."""
    rows, model, kind = test.rows, test.model, primary_score(test.model)
    by_cough = model.scores(test.features)
    scores = patient_scores(model, by_cough, rows["patient"].to_numpy(), cohort.clinical)
    labels = cohort.dataset.patients.loc[scores.index, "label"]
    patients = with_answers(test.table(scores.index, labels, scores[kind], kind), model.thresholds)
    coughs = test.table(rows["patient"], rows["label"], by_cough.mean(axis=0), "cough")
    return (
        patients.join(scores.add_suffix("_score"), on="patient"),
        coughs.assign(row=rows.index),
        figures_by_count(model, rows, by_cough, cohort.clinical, counts),
    )
