"""A classifier's test predictions and figures."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from tbsearch.files import write_atomically
from tbsearch.protocol.groups import MOST_GROUPS, by_group, site_audit, site_warning
from tbsearch.protocol.screening import screening_statistic, who_verdict
from tbsearch.protocol.summary import Bootstrap, Summary, at_thresholds
from tbsearch.results.folder import RunFolder
from tbsearch.workflow.study import Study
from tbsearch.workflow.tested import Tested


def patient_results(study: Study, folder: RunFolder, folds: Iterable[Tested]) -> dict[str, Any]:
    settings, winners = study.settings, folder.read_winners()
    scored = [_score(study, fold) for fold in folds]
    patients, coughs = (pd.concat(each, ignore_index=True) for each in zip(*scored, strict=True))
    bootstrap = Bootstrap(patients, settings.protocol.bootstrap, settings.seed)

    def thresholds(kind: str) -> list[float]:
        return [winner["thresholds"][kind] for winner in winners]

    def measured(table: pd.DataFrame, kind: str) -> Summary:
        return bootstrap.summarise(table, at_thresholds(thresholds(kind)))

    headline = [winner["threshold"] for winner in winners]
    statistic = screening_statistic(headline, thresholds("target"), settings.who)
    overall, by_fold = bootstrap.summarise(patients, statistic)
    cough_overall, cough_by_fold = measured(coughs, "cough")
    results: dict[str, Any] = {
        "metrics": overall,
        "cough_metrics": cough_overall,
        "folds": [f | {"cough": c} for f, c in zip(by_fold, cough_by_fold, strict=True)],
        "who": who_verdict(patients, settings.who),
    }
    if settings.clinical.columns:
        results["fusion"] = {}
        for name in ("audio", "clinical", "fused"):
            metrics, each = measured(patients.assign(score=patients[f"{name}_score"]), name)
            results["fusion"][name] = {"metrics": metrics, "folds": each}
    else:
        patients = patients.drop(columns="audio_score")
    if "site" in study.dataset.rows:
        results["site"] = site_audit(patients, study.dataset.patients, study.splits, bootstrap)
        results["site"]["sites"].sort(key=lambda site: -site["patients"])
        del results["site"]["sites"][MOST_GROUPS:]
        if warning := site_warning(results["site"], overall["auc"]["mean"]):
            results["warnings"] = [warning]
    if study.subgroups:
        results["subgroups"] = {
            name: by_group(patients, groups, bootstrap) for name, groups in study.subgroups.items()
        }
    for path, table in ((folder.predictions, patients), (folder.cough_predictions, coughs)):
        write_atomically(path, table.to_csv(index=False))
    return results


def _score(study: Study, fold: Tested) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tables of the test patients and of their coughs."""
    model, rows = fold.model, fold.rows
    by_cough, scores = model.score(fold.clips, rows["patient"].to_numpy(), study.clinical)
    labels = study.dataset.patients.loc[scores.index, "label"]
    patients = fold.table(scores.index, labels, scores[model.headline], model.headline)
    coughs = fold.table(rows["patient"], rows["label"], by_cough, "cough")
    return patients.join(scores.add_suffix("_score"), on="patient"), coughs.assign(row=rows.index)
