"""Fixes how a fold's winner turns its scores into decisions, from development data alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tbsearch.protocol.detection import choose_event_rule, frame_labels
from tbsearch.protocol.development import DevelopmentRows
from tbsearch.protocol.fusion import AUDIO, fit_held_out
from tbsearch.protocol.metrics import by_patient
from tbsearch.protocol.thresholds import Calibration, HeldOut, on_applied_scale
from tbsearch.settings import Settings
from trainables.examples import Array, unpack


@dataclass(frozen=True)
class DevelopmentScores:
    """Models x development clips or frames."""

    inner_models: Array
    refitted: Array | None = None

    def held_out(self, labels: Array, inner: Array) -> HeldOut:
        applied = (self.inner_models if self.refitted is None else self.refitted).mean(axis=0)
        return on_applied_scale(
            labels, inner, self.inner_models, applied, self.refitted is not None
        )

    def by_patient(self, patients: Array, how: str) -> "DevelopmentScores":
        refitted = None if self.refitted is None else by_patient(self.refitted, patients, how)
        return DevelopmentScores(by_patient(self.inner_models, patients, how), refitted)


def for_patients(
    scores: DevelopmentScores, rows: DevelopmentRows, clinical: pd.DataFrame, settings: Settings
) -> dict[str, Any]:
    """The fields of a saved classifier. `clinical` has a row per patient, in order of number."""
    labels, inner = (
        by_patient(values, rows.patients).astype(int) for values in (rows.labels, rows.inner_fold)
    )
    audio = scores.by_patient(rows.patients, settings.protocol.aggregate).held_out(labels, inner)
    held_out = {"cough": scores.held_out(rows.labels, rows.inner_fold), "audio": audio}
    tables, calibration = {}, None
    if len(clinical.columns):
        both = clinical[inner >= 0].assign(**{AUDIO: audio.scores})
        tables["clinical"], held_out["clinical"] = fit_held_out(clinical, labels, inner)
        tables["fused"], held_out["fused"] = fit_held_out(both, audio.labels, audio.inner)
    thresholds = {name: each.threshold(settings.threshold) for name, each in held_out.items()}
    headline = "fused" if tables else "audio"
    thresholds["target"] = held_out[headline].threshold(f"sensitivity:{settings.who.sensitivity}")
    if settings.calibration == "platt":
        calibration = Calibration.fit(held_out[headline])
        for name in (headline, "target"):
            thresholds[name] = float(calibration(np.array(thresholds[name])))
    return {"thresholds": thresholds, "tables": tables, "calibration": calibration}


def for_frames(
    scores: DevelopmentScores, rows: DevelopmentRows, lengths: Array, step: float, rule: str
) -> dict[str, Any]:
    """The fields of a saved detector. `lengths` are the frames of each clip."""
    assert rows.events is not None
    labels = [frame_labels(e, n, step) for e, n in zip(rows.events, lengths, strict=True)]
    frames = scores.held_out(np.concatenate(labels), np.repeat(rows.inner_fold, lengths))
    kept = np.flatnonzero(rows.inner_fold >= 0)
    marked = [rows.events[row] for row in kept.tolist()]
    return {
        "thresholds": {"frame": frames.threshold(rule)},
        "event_rule": choose_event_rule(unpack(frames.scores, lengths[kept]), marked, step),
    }
