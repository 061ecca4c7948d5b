"""Loads the classifiers that `predict` and `export` apply, at the user's operating point.

Models that are applied together share their run, `site` and any `adaptation`, so those are read
from the first.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tbsearch.apply.inputs import training_clips
from tbsearch.config.settings import FoldName
from tbsearch.errors import InputError
from tbsearch.protocol.profile import StudyProfile, UsualRange
from tbsearch.results.result import Result
from tbsearch.results.saved_model import SavedModel, threshold_under
from tbsearch.stats.thresholds import is_number, rule_text, target_warning
from tbsearch.tasks.classification.scoring import primary_score

_FOR_SITES = {
    None: "",
    "new": ", for a site or device that the study never had",
    "known": ", for the study's own sites and devices",
}
"""By `SavedModel.site`: the words that say for which sites a model's threshold is meant."""
_PERCENTILE_98 = 2.05
"""The 98th percentile of a normal distribution, in standard deviations above its mean."""
_SHORTEST_SECONDS = 1e-4
"""A floor for the lengths of clips, which keeps their logarithms finite."""


def ready_to_apply(
    run: Result, winners: dict[FoldName, SavedModel], rule: str | None
) -> list[SavedModel]:
    """Return a run's classifiers, each with a profile, and with its threshold under `rule`.

    A profile holds the ranges of a model's training data, by which unusual input is recognised.
    `rule` is a value of the key `threshold`. With None, the models keep their thresholds.
    """
    models = [with_profile(model, training_clips(run, [fold])) for fold, model in winners.items()]
    if not rule:
        return models
    return [_at_rule(model, rule, run) for model in models]


def rule_of(models: list[SavedModel], run: Result, requested: str | None) -> str:
    """Return the rule of the models' threshold: the `requested` one, or else their own."""
    if requested:
        return requested
    if adaptation := models[0].adaptation:
        return adaptation.rule
    return run.folder.read_config().parsed_settings.threshold


def threshold_origin(models: list[SavedModel], rule: str) -> str:
    """Return in words how the models' threshold under `rule` was set, and on whom."""
    if is_number(rule):
        return rule_text(rule)
    if adaptation := models[0].adaptation:
        return f"{rule_text(rule)}, and adapted to the clinic on {adaptation.people}"
    return f"{rule_text(rule)}, on the study's development patients{_FOR_SITES[models[0].site]}"


def threshold_of(models: list[SavedModel], kind: str | None = None) -> float:
    """Return the models' mean threshold for a `kind` of score, a key of `thresholds`.

    The default is the score that decides: the fused one if there is one, and else the audio's.
    """
    return float(np.mean([model.thresholds[kind or primary_score(model)] for model in models]))


def with_profile(model: SavedModel, cohort: pd.DataFrame | None = None) -> SavedModel:
    """Return the model with a profile, which is rebuilt in part if none was stored.

    Formats 1 and 2 stored none. The ranges of numeric clinical columns are then estimated from the
    clinical model's scaling. Those of the clips' lengths and numbers come from `cohort`, the rows
    of `cohort.csv` that the model was trained on.
    """
    if model.profile.patients:  # An empty profile counts 0 patients.
        return model
    scaling = model.tables["clinical"].scaling if model.tables else {}
    columns = {
        name: _normal_range(median, mean, std) for name, (median, mean, std) in scaling.items()
    }
    fields: dict[str, object] = {"columns": columns}
    if cohort is not None:
        log_seconds = np.log(cohort["seconds"].clip(_SHORTEST_SECONDS))
        by_patient = log_seconds.groupby(cohort["patient"])
        fields |= {
            "patients": by_patient.ngroups,
            "clip_count": UsualRange.of(by_patient.size().to_numpy()),
            "people": {"log_seconds": UsualRange.of(by_patient.median().to_numpy())},
            "clips": {"log_seconds": UsualRange.of(log_seconds.to_numpy())},
        }
    return replace(model, profile=StudyProfile(**fields))


def _normal_range(median: float, mean: float, std: float) -> UsualRange:
    """Return the 2nd to 98th percentile that a column would have under a normal distribution."""
    low = mean - _PERCENTILE_98 * std
    high = mean + _PERCENTILE_98 * std
    if median in (0, 1):
        # The column may hold only 0 and 1. The range must include both, even if one is rare.
        low = min(low, 0)
        high = max(high, 1)
    return UsualRange(low=low, high=high, mean=mean, std=std)


def _at_rule(model: SavedModel, rule: str, run: Result) -> SavedModel:
    """Return the model with the threshold of its primary score set by `rule`."""
    kind = primary_score(model)
    settings = run.folder.read_config().parsed_settings
    if is_number(rule):
        threshold = float(rule)
    elif model.adaptation and not model.adaptation.moved_all:
        raise InputError(
            f"threshold={rule}: this model was adapted to a referral rate alone, which says "
            "nothing of either class. Give a number, or adapt the original with labelled people."
        )
    elif model.held_out:
        threshold = threshold_under(rule, model.held_out, model.calibration)
    else:
        # Formats 1 and 2 stored no held-out scores to apply a rule to. They have two thresholds:
        # that of the run's rule, and "target", which aims at `who.sensitivity`.
        kept = {
            settings.threshold: model.thresholds[kind],
            f"sensitivity:{settings.who.sensitivity:g}": model.thresholds["target"],
        }
        if rule not in kept:
            raise InputError(
                f"threshold={rule}: {run.path} is from a release that kept only the thresholds "
                f"{' and '.join(kept)}. Give one of those or a number, or run the search again."
            )
        threshold = kept[rule]
    return replace(model, thresholds=model.thresholds | {kind: threshold})


def too_few_patients_warnings(rule: str, models: Sequence[SavedModel]) -> list[str]:
    """Return a warning if a model has too few held-out patients to aim at the rule's target."""
    for model in models:
        if model.held_out:
            warning = target_warning(rule, model.held_out.patient_labels)
            if warning:
                return [warning]
    return []
