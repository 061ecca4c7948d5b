"""One fold's search without Ray, for cases that need thousands of them.

Training, selection, cross-fitting and thresholds are the product's own.
"""

from dataclasses import replace

import pandas as pd

from tbsearch.features.alterations import ORIGINAL
from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.development import DevelopmentView
from tbsearch.protocol.selector import Selector
from tbsearch.protocol.trials import Trial
from tbsearch.search.training.inner_models import InnerModels
from tbsearch.search.training.job_factory import MIXED
from tbsearch.search.training.jobs import TrainingSpec
from tbsearch.tasks.registry import TASKS
from tbsearch.workflow.winner import FoldOutcome, assemble_winner, with_mixed_folds
from trainables.learners.interface import TrialContext

TASK = TASKS["classification"]


def search_fold(rows, features, candidates, seed, settings, clinical=None):
    """Train every candidate in full, and return the outcome from which a winner is assembled."""
    trials = []
    weights = {}
    held_out = {}
    for number, params in enumerate(candidates):
        candidate = Candidate.from_params(params)
        versions = {change: features(config, change) for config, change in candidate.requests()}
        objective = TASK.objective(settings)
        spec = TrainingSpec(candidate.model, candidate.augment, seed, objective, keep_scores=True)
        view = DevelopmentView(rows, versions, sound=candidate.sound)
        models = InnerModels(spec, view, TrialContext())
        models.begin()
        while (result := models.step()).status == "running":
            pass
        trials.append(Trial(0, number, params, status="complete", curve=models.curve))
        weights[trials[-1].name] = result.weights
        held_out[number] = result.held_out
    return FoldOutcome(
        trials,
        rows,
        lambda config: features(config, ORIGINAL),
        pd.DataFrame() if clinical is None else clinical,
        lambda trial: Candidate.from_params(trial.params),
        weights.get,
        lambda trial: held_out[trial.number],
        Selector.of(settings),
    )


def winner_of(outcome, settings, among=None):
    """Return the winner's model and record, of all trials or of some."""
    outcome = replace(outcome, trials=among or outcome.trials, selector=Selector.of(settings))
    chosen = outcome.selector.choose(0, outcome.trials, outcome.rows.held_out_labels)
    return assemble_winner(outcome, chosen, TASK, settings)


def winner_on_mixed_folds(outcome, retrained, settings):
    """Return the model of what `outcome` chooses, with the weights of the search `retrained`."""
    chosen = outcome.selector.choose(0, outcome.trials, outcome.rows.held_out_labels)
    outcome = replace(outcome, weights=lambda job: retrained.weights(job.removesuffix(MIXED)))
    mixed = with_mixed_folds(outcome, retrained.rows.inner_fold)
    return assemble_winner(mixed, chosen, TASK, settings)[0]
