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
    held_out, table_models = _held_out_scores(model, scored, settings)
    thresholds = {kind: scores.threshold(settings.threshold) for kind, scores in held_out.items()}

    model = replace(model, thresholds=thresholds, tables=table_models)
    return with_decisions(model, held_out[primary_score(model)], settings)


def with_decisions(
    model: SavedModel, held_out: HeldOut, settings: Settings, prevalence: float | None = None
) -> SavedModel:
    """Return the classifier with the thresholds and the calibration of its primary score.

    The primary score is the fused one, or the audio's if there is no fusion. `held_out` has its
    uncalibrated values, of development patients or, for `tbsearch adapt`, as moved to a clinic. The
    calibration is for this `prevalence`, or else for that of the held-out patients.
    """
    cuts = {
        primary_score(model): held_out.threshold(settings.threshold),
        # Whatever the run's own rule, figures are also reported at the WHO target's sensitivity.
        "target": held_out.threshold(f"sensitivity:{settings.who.sensitivity}"),
    }
    if coverage := settings.conformal:
        # Scores from `low` up to `high` get the answer "unsure". So a share `coverage` of positives
        # is not called negative, and the same share of negatives is not called positive.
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
            # By Bayes's rule, another prevalence adds the change in its log-odds to everyone's.
            held_out_prevalence = np.average(held_out.labels, weights=held_out.weights)
            intercept = calibration.intercept + float(
                logit(prevalence) - logit(held_out_prevalence)
            )
            calibration = replace(calibration, intercept=intercept)
        # The model will give calibrated scores, so its thresholds are put on that scale too.
        cuts = {name: float(calibration(np.array(cut))) for name, cut in cuts.items()}
    thresholds = model.thresholds | cuts
    return replace(model, thresholds=thresholds, calibration=calibration, held_out=held_out)


def _held_out_scores(
    model: SavedModel, scored: DevelopmentScores, settings: Settings
) -> tuple[dict[str, HeldOut], dict[str, TableModel]]:
    """Return the held-out scores of each kind, and the regressions on clinical columns.

    The kind `cough` has a score for each clip, and `audio` one for each exam (one visit on one
    device). With clinical columns, both results also have `clinical`, from those columns alone, and
    `fused`, from them and the audio score.
    """
    rows = scored.rows
    clinical = scored.clinical
    cross_fit = scored.cross_fit
    exams = rows.take(rows.first_clips)  # An exam's first clip has its label, patient and fold.
    averaged = not settings.protocol.refit  # Whether new audio is scored by the inner models' mean.
    weights = model.sound_weights
    pooled = exam_scores(scored.scores, rows.exam_numbers, model.aggregate, rows.sounds, weights)

    # Cross-fitting chose a winner again without each part of the patients. `HeldOut.of` takes a
    # pair: those winners' scores, as parts x rows, and the part that each row is in.
    cross_fitted_clips = None
    cross_fitted_exams = None
    if cross_fit:
        cross_fitted_clips = cross_fit.scores, cross_fit.parts
        cross_fitted_exams = cross_fit.exam_scores, cross_fit.parts[rows.first_clips]
    audio = HeldOut.of(exams, pooled, averaged, cross_fitted_exams, are_exams=True)
    if rows.sounds is not None:
        # A clip of a kind that none of the winner's members reads has only a placeholder for a
        # score. The inner fold -1 means "never held out", so the clips' threshold ignores it.
        is_read = np.isin(rows.sounds, list(weights))
        rows = replace(rows, inner_fold=np.where(is_read, rows.inner_fold, -1))
    cough = HeldOut.of(rows, scored.scores, averaged, cross_fitted_clips)
    held_out = {"cough": cough, "audio": audio}
    tables = {}
    if len(clinical.columns):
        # If there is a single inner hold-out, the patients outside it have no held-out audio score.
        # They get NaN, which the regression fills with the median. So the fused model learns the
        # clinical columns from as many patients as the clinical model does.
        audio_scores = np.full(len(clinical), np.nan)
        audio_scores[exams.inner_fold >= 0] = audio.as_applied
        with_audio = clinical.assign(**{AUDIO: audio_scores})
        tables["clinical"], held_out["clinical"] = fit_held_out(clinical, exams)
        tables["fused"], held_out["fused"] = fit_held_out(with_audio, exams)
    return held_out, tables
