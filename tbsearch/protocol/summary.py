"""Test metrics per fold and over folds, with patient-bootstrap intervals."""

from typing import Any

import numpy as np
import pandas as pd

from tbsearch.protocol.metrics import METRICS, measure
from trainables.examples import Array

_CELLS_AT_ONCE = 2_000_000


def summarise(
    scored: pd.DataFrame, thresholds: list[float], resamples: int, seed: int
) -> tuple[dict[str, Any], list[dict[str, float]]]:
    """The mean, standard deviation and 95% interval of each metric, and its value in each fold.

    `scored` has `outer_fold, patient, label, score`, for patients or for coughs. A resample draws
    whole patients, within fold and class, and counts each in every fold that tests them.
    """
    scored = scored.assign(number=pd.factorize(scored["patient"], sort=True)[0])
    patients = scored.sort_values("outer_fold", kind="stable").drop_duplicates("number")
    strata = [np.sort(g["number"]) for _, g in patients.groupby(["outer_fold", "label"])]
    folds = [
        (fold["label"].to_numpy(), fold["score"].to_numpy(), threshold, fold["number"].to_numpy())
        for (_, fold), threshold in zip(scored.groupby("outer_fold"), thresholds, strict=True)
    ]

    def evaluate(counts: Array) -> Array:
        """Folds x metrics x resamples."""
        results = [measure(y, s, threshold, counts[:, who]) for y, s, threshold, who in folds]
        return np.array([[result[name] for name in METRICS] for result in results])

    observed = evaluate(np.ones((1, len(patients))))[:, :, 0]
    rng, block = np.random.default_rng(seed), max(_CELLS_AT_ONCE // len(scored), 1)
    means = []
    for start in range(0, resamples, block):
        counts = np.zeros((min(block, resamples - start), len(patients)))
        for members in strata:
            even = np.full(len(members), 1 / len(members))
            counts[:, members] = rng.multinomial(len(members), even, len(counts))
        means.append(np.nanmean(evaluate(counts), axis=0))
    intervals = np.percentile(np.hstack(means), [2.5, 97.5], axis=1).T
    overall = {
        name: {"mean": float(values.mean()), "std": float(values.std()), "ci": interval.tolist()}
        for name, values, interval in zip(METRICS, observed.T, intervals, strict=True)
    }
    return overall, [dict(zip(METRICS, values.tolist(), strict=True)) for values in observed]
