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
    thresholds = {kind: scores.threshold(settings.threshold) for kind, scores in held_out.items()}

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
        low = held_out.threshold(f"sensitivity:{coverage}")
        high = held_out.threshold(f"specificity:{coverage}")
        # If the classes lie far apart, `low` exceeds `high`. Their midpoint then serves as both.
        midpoint = (low + high) / 2
        cuts[LOW] = min(low, midpoint)
        cuts[HIGH] = max(high, midpoint)
    calibration = None
    if settings.calibration == "platt":
        calibration = Calibration.fit(held_out.labels, held_out.as_applied, held_out.weights)
        if prevalence:
            held_out_prevalence = np.average(held_out.labels, weights=held_out.weights)
            intercept = calibration.intercept + float(
                logit(prevalence) - logit(held_out_prevalence)
            )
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
    cross_fit = scored.cross_fit
    exams = rows.take(rows.first_clips)
    averaged = not settings.protocol.refit
    weights = model.sound_weights
    pooled = exam_scores(scored.scores, rows.exam_numbers, model.aggregate, rows.sounds, weights)

    cross_fitted_clips = None
    cross_fitted_exams = None
    if cross_fit:
        cross_fitted_clips = cross_fit.scores, cross_fit.parts
        cross_fitted_exams = cross_fit.exam_scores, cross_fit.parts[rows.first_clips]
    audio = HeldOut.of(exams, pooled, averaged, cross_fitted_exams, are_exams=True)
    if rows.sounds is not None:
        # Clips of a kind that no member reads have no score, so the clips' threshold ignores them.
        is_read = np.isin(rows.sounds, list(weights))
        rows = replace(rows, inner_fold=np.where(is_read, rows.inner_fold, -1))
    cough = HeldOut.of(rows, scored.scores, averaged, cross_fitted_clips)
    held_out = {"cough": cough, "audio": audio}
    tables = {}
    if len(clinical.columns):
        # Under a single hold-out, its training patients have no audio score. Theirs is imputed, so
        # that the fused model learns the clinical columns from as many as the clinical one does.
        audio_scores = np.full(len(clinical), np.nan)
        audio_scores[exams.inner_fold >= 0] = audio.as_applied
        with_audio = clinical.assign(**{AUDIO: audio_scores})
        tables["clinical"], held_out["clinical"] = fit_held_out(clinical, exams)
        tables["fused"], held_out["fused"] = fit_held_out(with_audio, exams)
    return held_out, tables
