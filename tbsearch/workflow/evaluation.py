"""Scores the sealed winners on their test patients: the one place that opens the test view."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.features.columns import agreement
from tbsearch.features.config import Perturbation
from tbsearch.files import write_atomically, write_json
from tbsearch.protocol.summary import summarise
from tbsearch.protocol.testing import open_test_views
from tbsearch.results.folder import FORMAT, RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.saved_model import SavedModel
from tbsearch.workflow.study import Study


def evaluate(study: Study, folder: RunFolder, journal: Journal) -> None:
    patients, coughs = _score(study, folder)
    winners, settings = folder.read_winners(), study.settings

    def measured(table: pd.DataFrame, column: str, kind: str) -> tuple[dict[str, Any], list[Any]]:
        thresholds = [winner["thresholds"][kind] for winner in winners]
        scored = table.assign(score=table[column])
        return summarise(scored, thresholds, settings.protocol.bootstrap, settings.seed)

    sources = ["audio", "clinical", "fused"] if settings.clinical.columns else ["audio"]
    by_source = {name: measured(patients, f"{name}_score", name) for name in sources}
    overall, by_fold = by_source[sources[-1]]
    cough_overall, cough_by_fold = measured(coughs, "score", "cough")
    statuses, dev_aucs = Counter(t.status for t in journal.trials), [w["dev_auc"] for w in winners]
    results: dict[str, Any] = {
        "format": FORMAT,
        "synthetic": study.dataset.synthetic,
        "space": study.configuration.name,
        "metrics": overall,
        "cough_metrics": cough_overall,
        "dev_auc": {"mean": float(np.mean(dev_aucs)), "std": float(np.std(dev_aucs))},
        "folds": [
            {
                **{key: winner[key] for key in ("outer_fold", "trial", "dev_auc", "threshold")},
                "patients": len(study.splits[fold].test),
                **by_fold[fold],
                "cough": cough_by_fold[fold],
            }
            for fold, winner in enumerate(winners)
        ],
        "trials": {status: statuses[status] for status in ("complete", "pruned", "failed")},
        "warnings": study.warnings,
    }
    if len(sources) > 1:
        results["fusion"] = {n: {"metrics": m, "folds": f} for n, (m, f) in by_source.items()}
    else:
        patients = patients.drop(columns="audio_score")
    if settings.sfs.max_features:
        results["sfs"] = {"rule": settings.sfs.rule, **agreement([w["features"] for w in winners])}
    for path, table in ((folder.predictions, patients), (folder.cough_predictions, coughs)):
        write_atomically(path, table.to_csv(index=False))
    write_json(folder.results, results)


def _score(study: Study, folder: RunFolder) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tables of test patients and of their coughs, scored by the models as they were saved."""
    patients, coughs = [], []
    for fold, view in enumerate(open_test_views(study.dataset, study.splits, folder.winners)):
        model = SavedModel.load(folder.model(fold))
        features = study.extractor.features((model.candidate.features, Perturbation()))
        clips = [features[position] for position in view.positions]
        by_cough, by_patient = model.score(clips, view.rows["patient"].to_numpy(), study.clinical)
        labels = study.dataset.patients.loc[by_patient.index, "label"]
        table = _decided(fold, labels, by_patient[model.headline], model.thresholds[model.headline])
        patients.append(table.join(by_patient.add_suffix("_score"), on="patient"))
        labels = view.rows.set_index("patient")["label"]
        table = _decided(fold, labels, by_cough, model.thresholds["cough"])
        coughs.append(table.assign(row=view.rows.index))
    return pd.concat(patients, ignore_index=True), pd.concat(coughs, ignore_index=True)


def _decided(fold: int, labels: pd.Series, scores: Any, threshold: float) -> pd.DataFrame:
    table = pd.DataFrame({"outer_fold": fold, "patient": labels.index, "label": labels.to_numpy()})
    table["score"] = np.asarray(scores)
    return table.assign(decision=(table["score"] >= threshold).astype(int))
