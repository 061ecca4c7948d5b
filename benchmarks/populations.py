"""Synthetic populations, and studies that are drawn from them."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import soundfile
from scipy import signal

from benchmarks.harness import cohort, open_cohort
from tbsearch.config.settings import LEVELS, DataSettings
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import for_exams, visit_ids
from tbsearch.protocol.candidate import Candidate

COHORTS = {
    "plain": {"patients": 2000, "coughs": 1, "effect": 2.2, "seconds": 0.2},
    "clips": {"patients": 1500, "coughs": 4, "effect": 2.2, "seconds": 0.1},
    "distinct": {"patients": 2000, "coughs": 1, "effect": 4.2, "seconds": 0.2},
    "sites": {"patients": 4000, "coughs": 1, "effect": 2.2, "seconds": 0.2},
    "devices": {"patients": 1000, "coughs": 1, "effect": 2.2, "seconds": 0.1, "devices": 3},
    "visits": {"patients": 1000, "coughs": 1, "effect": 2.2, "seconds": 0.1, "visits": 3},
    "sounds": {"patients": 1000, "coughs": 1, "effect": 2.2, "seconds": 0.1, "sounds": 3},
}
NEW_SITE = "new"
_PREVALENCE_BY_SITE = {"a": 0.2, "b": 0.4, "c": 0.6}
_FILTER_BY_SITE = {"a": [1], "b": [1, 0.3], "c": [0.7, -0.2], NEW_SITE: [0.8, 0.1, 0.1]}
_FRAMES = {"features.sample_rate": 16000, "features.window": 512, "train.scale": "standard"}
RIDGES = [
    _FRAMES
    | {"model.name": "ridge", "model.kernel": kernel, "model.alpha": alpha}
    | {"features.size": size, "features.pool": pool}
    for size, pool, kernel, alpha in product(
        (8, 24),
        ("mean", "mean_std", "percentiles", "thirds", "summary"),
        ("linear", "rbf"),
        (0.3, 3),
    )
]
RIDGES_BY_SOUND = [
    params | {"features.sound": sound}
    for params in RIDGES[::3]
    for sound in ("cough", "breath", "vowel")
]
COARSE_RIDGES = [
    RIDGES[0] | {"model.alpha": 3, "features.size": size, "features.pool": pool}
    for size, pool in product((5, 3, 4, 7), ("mean", "mean_std"))
]
"""With so few features, some of these are about 0.05 worse than their ensemble."""
NETWORKS = [
    _FRAMES
    | {"model.name": "bilstm", "model.width": 8, "features.size": size}
    | {"train.lr": lr, "train.epochs": 10}
    for size, lr in product((8, 24), (0.003, 0.02))
]
"""Four configurations of ten epochs are forty candidates."""


@dataclass(frozen=True)
class Sample:
    """A study, with the population that gives its true figures."""

    dataset: Dataset
    clinical: pd.DataFrame
    positions: np.ndarray
    """Where the study's clips are among the population's."""
    everyone: pd.DataFrame
    """Each exam's `label` and `site`, and its `weight` in the true figures: 0 if it is studied."""
    everyones_clinical: pd.DataFrame


def write_population(folder, name):
    """Return the manifest. In `sites`, each of four sites records through its own filter."""
    manifest = cohort(folder, **COHORTS[name])
    rows = pd.read_csv(manifest).filter(["path", "patient", "label", *LEVELS])
    if name == "sites":
        rows["site"] = np.random.default_rng(0).choice(list(_FILTER_BY_SITE), len(rows))
        for path, site in rows[["path", "site"]].itertuples(index=False):
            samples, rate = soundfile.read(manifest.parent / path)
            samples = signal.lfilter(_FILTER_BY_SITE[site], 1, samples)
            soundfile.write(manifest.parent / path, samples.clip(-1, 1), rate)
    rows.to_csv(manifest, index=False)
    open_population(manifest)
    return manifest


@cache
def open_population(manifest):
    levels = {level: level for level in LEVELS if level in pd.read_csv(manifest, nrows=1)}
    dataset, extractor = open_cohort(manifest, manifest.parent / "cache", DataSettings(**levels))
    extractor.prefetch(
        [r for params in RIDGES + NETWORKS for r in Candidate.from_params(params).requests()]
    )
    return dataset, extractor


def draw(population, size, kept_labels, prevalence, columns, rng):
    """Return a study. All but a share `kept_labels` of the population get labels at random.

    Nobody is drawn from the site `new`.
    """
    people = population.patients.copy()
    labels = population.visits["label"].to_numpy().reshape(len(people), -1).copy()
    lost = np.flatnonzero(rng.random(len(labels)) >= kept_labels)
    labels[lost] = rng.permutation(labels[lost])
    people = people.assign(label=labels[:, 0], weight=0.0)
    visits = population.visits.assign(label=labels.ravel())

    drawn = []
    sites = len(set(people["site"]) - {NEW_SITE})
    for (site, label), own in people.groupby(["site", "label"]).groups.items():
        positive = _PREVALENCE_BY_SITE.get(site, prevalence)
        share = (positive if label else 1 - positive) / sites
        enrolled = rng.choice(own, 0 if site == NEW_SITE else round(share * size), replace=False)
        strangers = own.difference(enrolled)
        people.loc[strangers, "weight"] = share / len(strangers)
        drawn += list(enrolled)
    everyone = for_exams(visits, population.exams.index)
    everyone["weight"] = population.exams["weight"] * everyone["patient"].map(people["weight"])

    # A quarter of the clinical columns lie half a standard deviation apart between the classes.
    values = rng.normal(size=(len(visits), columns))
    values[:, : columns // 4] += 0.5 * labels.reshape(-1, 1)
    names = [f"c{number}" for number in range(columns)]
    clinical = pd.DataFrame(values.round(2), visits.index, names).astype(str)

    clips_of = population.rows.groupby("patient").indices
    ids = [f"{n:03d}" for n in range(len(drawn))]
    counts = [len(clips_of[name]) for name in drawn]
    positions = np.concatenate([clips_of[name] for name in drawn])
    origins = visit_ids(population.levels).iloc[positions].reset_index(drop=True)
    rows = population.rows.iloc[positions].reset_index(drop=True)
    rows = rows.assign(label=origins.map(visits["label"]), patient=np.repeat(ids, counts))
    dataset = Dataset(population.source, rows, [population.clips[n] for n in positions])
    origins = origins.groupby(visit_ids(dataset.levels).to_numpy()).first()
    studied = clinical.loc[origins].set_axis(origins.index)
    return Sample(dataset, studied, positions, everyone, for_exams(clinical, everyone.index))
