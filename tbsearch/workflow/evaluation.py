"""Scores the sealed winners on their test patients: the one place that opens the test view."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from tbsearch.features.columns import agreement
from tbsearch.features.config import Perturbation
from tbsearch.files import write_json
from tbsearch.protocol.testing import open_test_views
from tbsearch.results.folder import FORMAT, RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.saved_model import SavedModel
from tbsearch.workflow.frame_results import frame_results
from tbsearch.workflow.patient_results import patient_results
from tbsearch.workflow.study import Study
from tbsearch.workflow.tested import Tested


def evaluate(study: Study, folder: RunFolder, journal: Journal, caveats: list[str]) -> None:
    winners, settings = folder.read_winners(), study.settings
    detects = study.configuration.space.detects
    measured = (frame_results if detects else patient_results)(
        study, folder, _tested(study, folder)
    )
    statuses, dev_aucs = Counter(t.status for t in journal.trials), [w["dev_auc"] for w in winners]
    results: dict[str, Any] = {
        "format": FORMAT,
        "synthetic": study.dataset.synthetic,
        "space": study.configuration.name,
        "task": "detection" if detects else "classification",
        **measured,
        "dev_auc": {"mean": float(np.mean(dev_aucs)), "std": float(np.std(dev_aucs))},
        "folds": [
            {
                **{key: winner[key] for key in ("outer_fold", "trial", "dev_auc", "threshold")},
                "patients": len(fold.test),
                **figures,
            }
            for winner, fold, figures in zip(winners, study.splits, measured["folds"], strict=True)
        ],
        "trials": {status: statuses[status] for status in ("complete", "pruned", "failed")},
        "warnings": [*measured.get("warnings", ()), *caveats, *study.warnings],
    }
    if settings.sfs.max_features:
        results["sfs"] = {"rule": settings.sfs.rule, **agreement([w["features"] for w in winners])}
    write_json(folder.results, results)


def _tested(study: Study, folder: RunFolder) -> Iterator[Tested]:
    """With the models as they were saved."""
    for fold, view in enumerate(open_test_views(study.dataset, study.splits, folder.winners)):
        model = SavedModel.load(folder.model(fold))
        features = study.extractor.features((model.candidate.features, Perturbation()))
        yield Tested(fold, model, view.rows, view.positions, [features[p] for p in view.positions])
