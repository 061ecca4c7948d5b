"""Fixes how a fold's winner turns its scores into decisions, from development data alone."""

from dataclasses import replace

import numpy as np

from tbsearch.config.settings import Settings
from tbsearch.protocol.ensemble import exam_scores
from tbsearch.protocol.fusion import AUDIO, TableModel, fit_held_out
from tbsearch.protocol.held_out import HeldOut
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats.calibration import Calibration
from tbsearch.stats.conformal import HIGH, LOW
from tbsearch.tasks.interface import DevelopmentScores


def fit_patient_decisions(
    model: SavedModel, scored: DevelopmentScores, settings: Settings
) -> SavedModel:
    """Return the classifier with its thresholds, its fusion and its calibration."""
    held_out, tables = _held_out_scores(model, scored, settings)
    thresholds = {name: each.threshold(settings.threshold) for name, each in held_out.items()}

    kind = "fused" if tables else "audio"
    primary = held_out[kind]
    own = {
        kind: thresholds[kind],
        "target": primary.threshold(f"sensitivity:{settings.who.sensitivity}"),
    }
    if coverage := settings.conformal:
        low, high = (primary.threshold(f"{r}:{coverage}") for r in ("sensitivity", "specificity"))
        # If the classes lie far apart, `low` exceeds `high`. Their midpoint then serves as both.
        own[LOW], own[HIGH] = min(low, (low + high) / 2), max(high, (low + high) / 2)
    calibration = None
    if settings.calibration == "platt":
        calibration = Calibration.fit(primary.labels, primary.as_applied, primary.weights)
        own = {name: float(calibration(np.array(cut))) for name, cut in own.items()}
    return replace(
        model, thresholds=thresholds | own, tables=tables, calibration=calibration, held_out=primary
    )


def _held_out_scores(
    model: SavedModel, scored: DevelopmentScores, settings: Settings
) -> tuple[dict[str, HeldOut], dict[str, TableModel]]:
    """Return the held-out scores of each kind, and the models of clinical columns behind them."""
    rows, clinical, fit = scored.rows, scored.clinical, scored.cross_fit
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
    held_out, tables = {"cough": cough, "audio": audio}, {}
    if len(clinical.columns):
        # Under a single hold-out, its training patients have no audio score. Theirs is imputed, so
        # that the fused model learns the clinical columns from as many as the clinical one does.
        known = np.full(len(clinical), np.nan)
        known[exams.inner_fold >= 0] = audio.as_applied
        for name, table in (("clinical", clinical), ("fused", clinical.assign(**{AUDIO: known}))):
            tables[name], held_out[name] = fit_held_out(table, exams)
    return held_out, tables
