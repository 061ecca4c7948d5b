"""Promotes each fold's winner and seals the choice. Nothing here reads a test row."""

import math
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from tbsearch.errors import SearchError
from tbsearch.features.columns import describe_columns
from tbsearch.features.config import Perturbation
from tbsearch.files import write_atomically, write_json
from tbsearch.protocol.decision import for_frames, for_patients
from tbsearch.protocol.selector import pick_winner
from tbsearch.protocol.trials import Trial
from tbsearch.results.folder import FORMAT, RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.mlflow_model import write_mlflow_model
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.weights import read_state, write_state
from tbsearch.search.experiment import Runner
from tbsearch.search.fold_search import weights_path
from tbsearch.search.job_factory import JobFactory
from tbsearch.search.search_plan import ListPlan
from tbsearch.search.training import Report
from tbsearch.workflow.study import Study
from trainables.examples import lengths_of, section

_INNER_MODELS = "inner.safetensors"
"""Beside a refitted winner, for an extension that it wins again."""


def promote(
    study: Study, folder: RunFolder, journal: Journal, jobs: JobFactory, runner: Runner
) -> None:
    winners = [
        pick_winner(fold, list(journal.folds[fold].values()), study.settings.sfs.rule)
        for fold in range(len(study.splits))
    ]
    _train_missing(winners, study.settings.protocol.refit, folder.scratch, jobs, runner)
    sealed = []
    for winner in winners:
        model = _assemble(study, folder.scratch, winner, jobs)
        model.save(folder.model(winner.fold))
        if study.settings.protocol.refit:
            inner = folder.model(winner.fold) / _INNER_MODELS
            write_atomically(inner, weights_path(folder.scratch, winner.name).read_bytes())
        write_mlflow_model(folder.model(winner.fold), model)
        sealed.append(_entry(winner, model))
    write_json(
        folder.winners, {"format": FORMAT, "synthetic": study.dataset.synthetic, "winners": sealed}
    )


def restore_earlier_winners(folder: RunFolder) -> None:
    """After an extension, the last winners' weights are contenders again."""
    extensions = range(1, len(folder.read_config()["extensions"]) + 1)
    earlier = [RunFolder(folder.earlier(n)) for n in extensions if folder.earlier(n).exists()]
    for winner in earlier[-1].read_winners() if earlier else ():
        name = Trial(winner["outer_fold"], winner["trial"], {}).name
        model = earlier[-1].model(winner["outer_fold"])
        files = {name: model / "weights.safetensors"}
        if (model / _INNER_MODELS).exists():
            files = {name: model / _INNER_MODELS, f"{name}-refit": files[name]}
        for job, file in files.items():
            write_atomically(weights_path(folder.scratch, job), file.read_bytes())


def _train_missing(
    winners: list[Trial], refit: bool, scratch: Path, jobs: JobFactory, runner: Runner
) -> None:
    """The refitted models, and a subset that wins only since a forward search was extended."""

    def keep(name: str, report: Report) -> None:
        if report.error:
            raise SearchError(f"{name} failed:\n{report.error}")
        if report.weights:
            write_state(weights_path(scratch, name), report.weights)

    makers = {w.name: partial(jobs.trial, w, -math.inf, ()) for w in winners}
    makers |= {f"{w.name}-refit": partial(jobs.refit, w) for w in winners if refit}
    lacking = [make for name, make in makers.items() if not weights_path(scratch, name).exists()]
    runner.run(ListPlan(lacking, keep))


def _assemble(study: Study, scratch: Path, winner: Trial, jobs: JobFactory) -> SavedModel:
    settings, development = study.settings, study.developments[winner.fold]
    candidate, rows = jobs.candidate(winner), development.rows
    features = study.extractor.features((candidate.features, Perturbation()))
    clips = [features[position] for position in development.positions]

    kept = read_state(weights_path(scratch, winner.name))
    members = [section(f"member{inner}", kept) for inner in range(rows.inner_folds)]
    model = SavedModel(
        candidate.explicit(), members, settings.protocol.aggregate, {}, {}, study.dataset.synthetic
    )
    scores = model.member_scores(clips)
    if settings.protocol.refit:
        refitted = read_state(weights_path(scratch, f"{winner.name}-refit"))
        model = replace(model, members=[section("member0", refitted)])

    if candidate.model.framewise:
        step = candidate.features.step
        return replace(model, **for_frames(scores, rows, lengths_of(clips), step, settings))
    clinical = study.clinical.loc[study.splits[winner.fold].development.index]
    return replace(model, **for_patients(scores, rows, clinical, settings))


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
    if model.event_rule:
        entry["event_rule"] = asdict(model.event_rule)
    if columns := model.candidate.model.columns:
        entry["features"] = describe_columns(model.candidate.features, columns)
    return entry
