"""Builds a fold's winner from the trials that were chosen, and fits its decisions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from tbsearch.config.settings import Settings
from tbsearch.features.columns import describe_columns
from tbsearch.protocol.candidate import Candidate, feature_source
from tbsearch.protocol.cross_fitting import auc_of_exams, cross_fit
from tbsearch.protocol.development import DevelopmentRows, among_all
from tbsearch.protocol.ensemble import Blend, blended, exam_scores
from tbsearch.protocol.held_out import needs_every_score
from tbsearch.protocol.objectives import Objective
from tbsearch.protocol.selector import Selector
from tbsearch.protocol.trials import Epoch, Trial
from tbsearch.protocol.winners import Winner, WinnerMember
from tbsearch.results.saved_model import Features, Member, SavedModel
from tbsearch.search.training.job_factory import MIXED, REFIT
from tbsearch.tasks.interface import DevelopmentScores, Task
from trainables.examples import Array, State, lengths_of, section

Chosen = list[tuple[Trial, float]]
"""A winner's trials with their weights, heaviest first."""


@dataclass(frozen=True)
class FoldOutcome:
    """What one fold's search left behind, and the development data that it was made on."""

    trials: list[Trial]
    rows: DevelopmentRows
    features: Features
    clinical: pd.DataFrame
    """A row for each exam."""
    candidate: Callable[[Trial], Candidate]
    weights: Callable[[str], State]
    """By the name of the job."""
    held_out: Callable[[Trial], State | None]
    selector: Selector


def assemble_winner(
    outcome: FoldOutcome, chosen: Chosen, task: Task, settings: Settings
) -> tuple[SavedModel, Winner]:
    """Return the winner's model, and its entry in `winners.json`."""
    rows = outcome.rows
    objective = task.objective(settings)
    members = []
    scores = []
    for trial, weight in chosen:
        kept = outcome.weights(trial.name)
        states = [section(f"member{inner}", kept) for inner in range(rows.inner_folds)]
        member = Member(outcome.candidate(trial).to_params(), states)
        scores.append(_development_scores(member, outcome, settings))
        if len(chosen) > 1:
            member = replace(
                member, blend=Blend.fit(weight, np.concatenate(_held_out(scores[-1], rows)))
            )
        if settings.protocol.refit:
            member = replace(
                member, states=[section("member0", outcome.weights(trial.name + REFIT))]
            )
        members.append(member)

    model = SavedModel(members, settings.aggregate)
    together = blended(scores, [m.blend for m in members])
    clips = outcome.features(model.candidate.features)
    inner_aucs = chosen[0][0].best.inner_scores
    if len(chosen) > 1:
        weights = model.sound_weights
        pooled = exam_scores(together, rows.exam_numbers, model.aggregate, rows.sounds, weights)
        inner_aucs = [
            auc_of_exams(pooled[inner], rows.inner_fold == inner, rows, objective)
            for inner in range(rows.inner_folds)
        ]
    fit = None
    if task.cross_fits:
        fit = cross_fit(
            outcome.trials, outcome.held_out, outcome.selector, rows, objective, model.aggregate
        )
    model = task.fit_decisions(
        model, DevelopmentScores(rows, clips, together, outcome.clinical, fit), settings
    )
    winner = _winner_record(chosen, inner_aucs, fit.auc if fit else None, model, task)
    sources = _by_source(outcome, objective, model.aggregate) if fit else {}
    return model, winner.model_copy(update={"sources": sources or None})


def _by_source(outcome: FoldOutcome, objective: Objective, aggregate: str) -> dict[str, float]:
    """Return the cross-fitted AUC of a choice among each source's trials, if there are several."""
    groups: dict[str, list[Trial]] = {}
    for trial in outcome.trials:
        if trial.status == "complete" and outcome.selector.fits([trial.params]):
            groups.setdefault(feature_source(trial.params), []).append(trial)
    aucs = {}
    for source, trials in groups.items() if len(groups) > 1 else ():
        fit = cross_fit(
            trials, outcome.held_out, outcome.selector, outcome.rows, objective, aggregate
        )
        if fit:
            aucs[source] = fit.auc
    return aucs


def with_mixed_folds(outcome: FoldOutcome, inner_fold: Array) -> FoldOutcome:
    """Return the outcome as it is once the chosen trials have been retrained on these inner folds.

    The other trials have no scores on them, so the choice cannot be cross-fitted.
    """
    return replace(
        outcome,
        rows=replace(outcome.rows, inner_fold=inner_fold),
        weights=lambda job: outcome.weights(job if job.endswith(REFIT) else job + MIXED),
        held_out=lambda trial: None,
    )


def _development_scores(member: Member, outcome: FoldOutcome, settings: Settings) -> Array:
    """Return each inner model's scores of the development clips, or of their frames.

    Its own training clips are scored only if `HeldOut.of` will use them; otherwise they get 0.5.
    """
    rows = outcome.rows
    if needs_every_score(rows.inner_folds, averaged=not settings.protocol.refit):
        return member.scores(outcome.features, rows.sounds)
    clips = outcome.features(member.candidate.features)
    counts = np.ones(len(clips), int)
    if len(rows.examples(clips, 1).targets) > len(clips):
        counts = lengths_of(clips)
    heard = rows.of_sound(member.sound)
    held_out = [heard & (rows.inner_fold == inner) for inner in range(rows.inner_folds)]
    scores = np.full((rows.inner_folds, counts[heard].sum()), 0.5)
    for inner, found in enumerate(
        member.scores_of_each([list(compress(clips, h)) for h in held_out])
    ):
        scores[inner, np.repeat(held_out[inner][heard], counts[heard])] = found
    return among_all(scores, heard)


def _held_out(scores: Array, rows: DevelopmentRows) -> list[Array]:
    """Return each inner model's scores of the clips that it did not train on."""
    return [own[rows.held_out(inner)] for inner, own in enumerate(scores)]


def _winner_record(
    chosen: Chosen,
    inner_aucs: list[float],
    expected_auc: float | None,
    model: SavedModel,
    task: Task,
) -> Winner:
    heaviest = chosen[0][0]
    sizes = [trial.facts.get("parameters") for trial, _ in chosen]
    return Winner(
        outer_fold=heaviest.fold,
        trial=heaviest.number,
        params=heaviest.params,
        epoch=heaviest.best.number,
        dev_auc=Epoch(0, inner_aucs).score,
        inner_aucs=inner_aucs,
        expected_auc=expected_auc,
        threshold=task.threshold(model),
        thresholds=model.thresholds,
        parameters=int(sum(filter(None, sizes))) if all(sizes) else None,
        lr=heaviest.facts.get("lr"),
        event_rule=model.event_rule,
        features=describe_columns(model.candidate.features, model.candidate.model.columns) or None,
        members=[
            WinnerMember(trial=t.number, params=t.params, weight=weight) for t, weight in chosen
        ],
    )
