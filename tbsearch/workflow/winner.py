"""Builds a fold's winner from the trials that were chosen, and fits its thresholds.

Each chosen trial becomes a member of the winner, with one inner model for each inner fold. To
cross-fit is to repeat the choice of trials without each inner fold, and to score that fold with
what was then chosen. Such scores are not flattered by the choice.
"""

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
"""A winner's trials, each with its weight in the winner's score, heaviest first."""


@dataclass(frozen=True)
class FoldOutcome:
    """What one fold's search left behind, and the development data that it was made on."""

    trials: list[Trial]
    rows: DevelopmentRows
    features: Features
    """Returns the development clips' features, given a configuration of features."""
    clinical: pd.DataFrame
    """The clinical columns, with a row for each exam."""
    candidate: Callable[[Trial], Candidate]
    """Returns a trial's parameters as a typed configuration."""
    weights: Callable[[str], State]
    """Returns the model weights that a job trained, given the job's name."""
    held_out: Callable[[Trial], State | None]
    """Returns a trial's stored scores of its held-out clips, or None if it kept none."""
    selector: Selector


def assemble_winner(
    outcome: FoldOutcome, chosen: Chosen, task: Task, settings: Settings
) -> tuple[SavedModel, Winner]:
    """Return the winner's model, and its entry in `winners.json`."""
    rows = outcome.rows
    objective = task.objective(settings)
    is_ensemble = len(chosen) > 1
    members = []
    scores = []
    for trial, weight in chosen:
        trial_weights = outcome.weights(trial.name)
        # In a job's weights, the prefix `memberN` means the Nth inner model.
        states = [section(f"member{inner}", trial_weights) for inner in range(rows.inner_folds)]
        member = Member(outcome.candidate(trial).to_params(), states)
        scores.append(_development_scores(member, outcome, settings))
        if is_ensemble:
            # A blend standardises the member's log-odds, so that the members can be averaged.
            blend = Blend.fit(weight, np.concatenate(_held_out(scores[-1], rows)))
            member = replace(member, blend=blend)
        if settings.protocol.refit:
            # The refitted model trained on every row, and so has no held-out scores. It replaces
            # the inner models only now that theirs have been taken. Its job has just one model.
            refitted = section("member0", outcome.weights(trial.name + REFIT))
            member = replace(member, states=[refitted])
        members.append(member)

    model = SavedModel(members, settings.aggregate)
    blended_scores = blended(scores, [member.blend for member in members])
    clips = outcome.features(model.candidate.features)  # As the heaviest member reads them.
    if is_ensemble:
        inner_aucs = _ensemble_inner_aucs(model, blended_scores, rows, objective)
    else:
        only_trial, _ = chosen[0]
        inner_aucs = only_trial.best.inner_scores
    # This stays None for a task that is not cross-fitted, and if the trials kept no scores.
    fit = None
    if task.cross_fits:
        fit = cross_fit(
            outcome.trials, outcome.held_out, outcome.selector, rows, objective, model.aggregate
        )
    development_scores = DevelopmentScores(rows, clips, blended_scores, outcome.clinical, fit)
    model = task.fit_decisions(model, development_scores, settings)
    expected_auc = fit.auc if fit else None
    winner = _winner_record(chosen, inner_aucs, expected_auc, model, task)
    source_aucs = _aucs_by_source(outcome, objective, model.aggregate) if fit else {}
    return model, winner.model_copy(update={"sources": source_aucs or None})


def _ensemble_inner_aucs(
    model: SavedModel, scores: Array, rows: DevelopmentRows, objective: Objective
) -> list[float]:
    """Return an ensemble's AUC on each inner fold's held-out exams.

    `scores` are the members' blended scores, as inner models x clips.
    """
    by_exam = exam_scores(
        scores, rows.exam_numbers, model.aggregate, rows.sounds, model.sound_weights
    )
    return [
        auc_of_exams(by_exam[inner], rows.inner_fold == inner, rows, objective)
        for inner in range(rows.inner_folds)
    ]


def _aucs_by_source(outcome: FoldOutcome, objective: Objective, aggregate: str) -> dict[str, float]:
    """Return, for each source of features, the cross-fitted AUC of a choice among its trials.

    A source is an encoder, a file of embeddings, or all hand-made features together. The report
    compares them, so the result is empty unless there are several. Only complete trials within the
    `budget.*` limits take part.
    """
    trials_by_source: dict[str, list[Trial]] = {}
    for trial in outcome.trials:
        if trial.status == "complete" and outcome.selector.fits([trial.params]):
            trials_by_source.setdefault(feature_source(trial.params), []).append(trial)
    if len(trials_by_source) <= 1:
        return {}
    aucs = {}
    for source, trials in trials_by_source.items():
        fit = cross_fit(
            trials, outcome.held_out, outcome.selector, outcome.rows, objective, aggregate
        )
        if fit:
            aucs[source] = fit.auc
    return aucs


def with_mixed_folds(outcome: FoldOutcome, inner_fold: Array) -> FoldOutcome:
    """Return the outcome as it is once the chosen trials have been retrained on these inner folds.

    `inner_fold` is each clip's inner fold in a split that mixes the sites or devices. The other
    trials have no scores on those folds, so the choice cannot be cross-fitted.
    """
    return replace(
        outcome,
        rows=replace(outcome.rows, inner_fold=inner_fold),
        # A refitted model trained on every row, so it is the same under any inner folds.
        weights=lambda job: outcome.weights(job if job.endswith(REFIT) else job + MIXED),
        held_out=lambda trial: None,
    )


def _development_scores(member: Member, outcome: FoldOutcome, settings: Settings) -> Array:
    """Return a member's scores, as inner models x development clips (or a detector's frames).

    A model's training clips are scored only if `HeldOut.of` will use them, to measure how far the
    inner models disagree. Otherwise they get 0.5 as a placeholder, which saves scoring them. Clips
    of another kind of sound than the member's get NaN.
    """
    rows = outcome.rows
    if needs_every_score(rows.inner_folds, averaged=not settings.protocol.refit):
        return member.scores(outcome.features, rows.sounds)
    clips = outcome.features(member.candidate.features)
    scores_per_clip = np.ones(len(clips), int)
    # A detector has a target, and so a score, for each frame. Only the number of targets is read,
    # so any step between frames will do, such as 1 s.
    if len(rows.examples(clips, 1).targets) > len(clips):
        scores_per_clip = lengths_of(clips)
    of_sound = rows.of_sound(member.sound)
    held_out = [of_sound & (rows.inner_fold == inner) for inner in range(rows.inner_folds)]
    scores = np.full((rows.inner_folds, scores_per_clip[of_sound].sum()), 0.5)
    held_out_clips = [list(compress(clips, mask)) for mask in held_out]
    for inner, inner_scores in enumerate(member.scores_of_each(held_out_clips)):
        is_held_out = np.repeat(held_out[inner][of_sound], scores_per_clip[of_sound])
        scores[inner, is_held_out] = inner_scores
    return among_all(scores, of_sound)


def _held_out(scores: Array, rows: DevelopmentRows) -> list[Array]:
    """Return each inner model's scores of the clips that it did not train on."""
    return [model_scores[rows.held_out(inner)] for inner, model_scores in enumerate(scores)]


def _winner_record(
    chosen: Chosen,
    inner_aucs: list[float],
    expected_auc: float | None,
    model: SavedModel,
    task: Task,
) -> Winner:
    """Return the entry of `winners.json`. An ensemble is named after its heaviest trial."""
    heaviest, _ = chosen[0]
    parameter_counts = [trial.facts.get("parameters", 0) for trial, _ in chosen]
    return Winner(
        outer_fold=heaviest.fold,
        trial=heaviest.number,
        params=heaviest.params,
        epoch=heaviest.best.number,
        # `Epoch` averages and rounds the AUCs just as for a trial. Its number, 0, is not used.
        dev_auc=Epoch(0, inner_aucs).score,
        inner_aucs=inner_aucs,
        expected_auc=expected_auc,
        threshold=task.threshold(model),
        thresholds=model.thresholds,
        # There is no total unless every member reported its number of parameters.
        parameters=int(sum(parameter_counts)) if all(parameter_counts) else None,
        lr=heaviest.facts.get("lr"),
        event_rule=model.event_rule,
        # These are the columns that a forward search chose, if there was one.
        features=describe_columns(model.candidate.features, model.candidate.model.columns) or None,
        members=[
            WinnerMember(trial=trial.number, params=trial.params, weight=weight)
            for trial, weight in chosen
        ],
    )
