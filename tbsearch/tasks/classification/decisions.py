"""Fixes how a fold's winner turns its scores into decisions, from development data alone."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from tbsearch.config.settings import Settings
from tbsearch.protocol.ensemble import exam_scores
from tbsearch.protocol.fusion import AUDIO, TableModel, fit_held_out
from tbsearch.protocol.held_out import HeldOut
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats.calibration import Calibration
from tbsearch.stats.conformal import HIGH, LOW
from tbsearch.tasks.classification.scoring import primary_score
from tbsearch.tasks.interface import DevelopmentScores


def fit_patient_decisions(
    model: SavedModel, scored: DevelopmentScores, settings: Settings
) -> SavedModel:
    """Return the classifier with its thresholds, its fusion and its calibration."""
    held_out, tables = _held_out_scores(model, scored, settings)
    thresholds = {name: each.threshold(settings.threshold) for name, each in held_out.items()}

    model = replace(model, thresholds=thresholds, tables=tables)
    return with_decisions(model, held_out[primary_score(model)], settings)


def with_decisions(
    model: SavedModel, held_out: HeldOut, settings: Settings, prevalence: float | None = None
) -> SavedModel:
    """Return the classifier with the thresholds and the calibration of its primary score.

    The calibration is for this `prevalence`, or else for that of the held-out patients.
    """
    cuts = {
        primary_score(model): held_out.threshold(settings.threshold),
        "target": held_out.threshold(f"sensitivity:{settings.who.sensitivity}"),
    }
    if coverage := settings.conformal:
        low, high = (held_out.threshold(f"{r}:{coverage}") for r in ("sensitivity", "specificity"))
        # If the classes lie far apart, `low` exceeds `high`. Their midpoint then serves as both.
        cuts[LOW] = min(low, (low + high) / 2)
        cuts[HIGH] = max(high, (low + high) / 2)
    calibration = None
    if settings.calibration == "platt":
        calibration = Calibration.fit(held_out.labels, held_out.as_applied, held_out.weights)
        if prevalence:
            own = np.average(held_out.labels, weights=held_out.weights)
            intercept = calibration.intercept + float(logit(prevalence) - logit(own))
            calibration = replace(calibration, intercept=intercept)
        cuts = {name: float(calibration(np.array(cut))) for name, cut in cuts.items()}
    thresholds = model.thresholds | cuts
    return replace(model, thresholds=thresholds, calibration=calibration, held_out=held_out)


def _held_out_scores(
    model: SavedModel, scored: DevelopmentScores, settings: Settings
) -> tuple[dict[str, HeldOut], dict[str, TableModel]]:
    """Return the held-out scores of each kind, and the models of clinical columns behind them."""
    rows = scored.rows
    clinical = scored.clinical
    fit = scored.cross_fit
    exams = rows.take(rows.first_clips)
    averaged = not settings.protocol.refit
    weights = model.sound_weights
    pooled = exam_scores(scored.scores, rows.exam_numbers, model.aggregate, rows.sounds, weights)

    of_coughs = (fit.scores, fit.parts) if fit else None
    of_exams = (fit.exam_scores, fit.parts[rows.first_clips]) if fit else None
    audio = HeldOut.of(exams, pooled, averaged, of_exams, are_exams=True)
    if rows.sounds is not None:  # A clip that no member reads says nothing of a clip's threshold.
        is_read = np.isin(rows.sounds, list(weights))
        rows = replace(rows, inner_fold=np.where(is_read, rows.inner_fold, -1))
    cough = HeldOut.of(rows, scored.scores, averaged, of_coughs)
    held_out = {"cough": cough, "audio": audio}
    tables = {}
    if len(clinical.columns):
        # Under a single hold-out, its training patients have no audio score. Theirs is imputed, so
        # that the fused model learns the clinical columns from as many as the clinical one does.
        known = np.full(len(clinical), np.nan)
        known[exams.inner_fold >= 0] = audio.as_applied
        for name, table in (("clinical", clinical), ("fused", clinical.assign(**{AUDIO: known}))):
            tables[name], held_out[name] = fit_held_out(table, exams)
    return held_out, tables
