"""Promotes each fold's winner and seals the choice. Nothing here reads a test row."""

from functools import partial
from typing import Any

import numpy as np

from tbsearch.errors import SearchError
from tbsearch.features.columns import describe_columns
from tbsearch.files import write_json
from tbsearch.protocol.fusion import AUDIO, fit_with_threshold
from tbsearch.protocol.metrics import by_patient
from tbsearch.protocol.selector import mean_eer_thresholds, pick_winner
from tbsearch.protocol.trials import Trial
from tbsearch.results.folder import FORMAT, RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.weights import read_state, write_state
from tbsearch.search.experiment import Runner
from tbsearch.search.fold_search import weights_path
from tbsearch.search.job_factory import JobFactory
from tbsearch.search.search_plan import ListPlan
from tbsearch.search.training import Report
from tbsearch.workflow.study import Study
from trainables.examples import section


def promote(
    study: Study, folder: RunFolder, journal: Journal, jobs: JobFactory, runner: Runner
) -> None:
    settings = study.settings
    winners = [
        pick_winner(fold, list(journal.folds[fold].values()), settings.sfs.rule)
        for fold in range(len(study.splits))
    ]
    if settings.protocol.refit:
        _refit(winners, folder, jobs, runner)
    sealed = []
    for winner in winners:
        model = _assemble(study, folder, winner, jobs)
        model.save(folder.model(winner.fold))
        sealed.append(_entry(winner, model))
    write_json(
        folder.winners, {"format": FORMAT, "synthetic": study.dataset.synthetic, "winners": sealed}
    )


def _refit(winners: list[Trial], folder: RunFolder, jobs: JobFactory, runner: Runner) -> None:
    def keep(name: str, report: Report) -> None:
        if report.error:
            raise SearchError(f"{name} failed:\n{report.error}")
        if report.weights:
            write_state(folder.scratch / f"{name}.safetensors", report.weights)

    lacking = [w for w in winners if not (folder.scratch / f"{w.name}-refit.safetensors").exists()]
    runner.run(ListPlan([partial(jobs.refit, winner) for winner in lacking], keep))


def _assemble(study: Study, folder: RunFolder, winner: Trial, jobs: JobFactory) -> SavedModel:
    protocol, rows = study.settings.protocol, study.developments[winner.fold].rows
    kept = read_state(weights_path(folder.scratch, winner))
    if protocol.refit:
        members = [
            section("member0", read_state(folder.scratch / f"{winner.name}-refit.safetensors"))
        ]
    else:
        members = [section(f"member{inner}", kept) for inner in range(rows.inner_folds)]
    audio, cough = mean_eer_thresholds(rows, kept["held_out"], protocol.aggregate)
    thresholds, tables = {"audio": audio, "cough": cough}, {}
    if study.settings.clinical.columns:
        inner = study.splits[winner.fold].development
        clinical, folds = study.clinical.loc[inner.index], inner.to_numpy()
        labels = study.dataset.patients.loc[inner.index, "label"].to_numpy()
        scores = by_patient(kept["held_out"], rows.patients, protocol.aggregate)
        scored = ~np.isnan(scores)
        both = clinical.assign(**{AUDIO: scores})[scored]
        tables["clinical"], thresholds["clinical"] = fit_with_threshold(clinical, labels, folds)
        tables["fused"], thresholds["fused"] = fit_with_threshold(
            both, labels[scored], folds[scored]
        )
    params = jobs.candidate(winner).explicit()
    return SavedModel(
        params, members, protocol.aggregate, thresholds, tables, study.dataset.synthetic
    )


def _entry(winner: Trial, model: SavedModel) -> dict[str, Any]:
    entry = {
        "outer_fold": winner.fold,
        "trial": winner.number,
        "params": winner.params,
        "epoch": winner.best.number,
        "dev_auc": winner.best.score,
        "inner_aucs": winner.best.inner_scores,
        "threshold": model.thresholds[model.headline],
        "thresholds": model.thresholds,
        **winner.facts,
    }
    if columns := model.candidate.model.columns:
        entry["features"] = describe_columns(model.candidate.features, columns)
    return entry
