"""Whether intervals and thresholds keep their promises, over many simulated studies.

Each study is drawn from a synthetic population, and taken through the real training, selection and
evaluation. The people whom it did not draw give each winner's true figures. The true AUC is set by
giving a share of the population labels at random.
"""

import os
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from benchmarks.harness import OUT
from benchmarks.populations import (
    COARSE_RIDGES,
    NETWORKS,
    NEW_SITE,
    RIDGES,
    RIDGES_BY_SOUND,
    draw,
    open_population,
    write_population,
)
from benchmarks.simulation import TASK, search_fold, winner_of, winner_on_mixed_folds
from tbsearch.config.settings import Settings
from tbsearch.data.levels import for_exams
from tbsearch.protocol.splits import final_fold, make_splits, mixed_final_fold
from tbsearch.results.choices import BETTER, WORSE, choices_table
from tbsearch.stats.bootstrap import Bootstrap, at_thresholds, interval
from tbsearch.stats.conformal import HIGH, LOW
from tbsearch.stats.metrics import auc, classification_metrics
from tbsearch.stats.triage import TIERS_2025, triage_statistic
from tbsearch.tasks.classification.scoring import primary_score, score_exams
from tbsearch.tasks.interface import Cohort, FoldTest

COUNT = int(os.environ.get("TBSEARCH_STUDIES", 40))
FIRST_SEED = int(os.environ.get("TBSEARCH_FIRST_SEED", 0))
_PROMISES = {"threshold": "sensitivity:0.9", "conformal": 0.9}
_RESAMPLES = 400


@dataclass(frozen=True)
class Setting:
    """One kind of study."""

    patients: int
    kept_labels: float
    population: str = "plain"
    prevalence: float = 0.4
    columns: int = 0
    """How many clinical columns are fused."""
    folds: dict = field(default_factory=dict)
    protocol: dict = field(default_factory=lambda: {"select": "ensemble"})
    candidates: list = field(default_factory=lambda: RIDGES)
    compared: bool = False
    """Whether `compare` is tried on two equal pipelines."""
    studies: float = 1
    """As a multiple of `COUNT`."""

    @property
    def settings(self):
        protocol = self.protocol | {"bootstrap": _RESAMPLES}
        return Settings(**_PROMISES, folds=self.folds, protocol=protocol)


_BEST = {"select": "best"}
_NETWORKS = {"protocol": _BEST, "candidates": NETWORKS, "studies": 1 / 3}
SETTINGS = {
    **{
        f"{size} patients, {name} signal": Setting(size, kept, compared=kept > 0.9)
        for size in (74, 132, 400)
        for name, kept in (("no", 0.0), ("weak", 0.55), ("strong", 0.93))
    },
    "a nearly perfect model": Setting(600, 1.0, "distinct", prevalence=0.25, studies=1 / 3),
    "one winner, no signal": Setting(74, 0.0, protocol=_BEST),
    "one winner, strong signal": Setting(74, 0.93, protocol=_BEST),
    "networks, no signal": Setting(74, 0.0, **_NETWORKS),
    "networks, strong signal": Setting(74, 0.93, **_NETWORKS),
    "5% prevalence, weak signal": Setting(400, 0.7, prevalence=0.05, studies=2),
    "5% prevalence, strong signal": Setting(400, 0.97, prevalence=0.05, studies=2),
    "fusion": Setting(200, 0.55, columns=16),
    "fusion on a hold-out": Setting(200, 0.55, columns=16, folds={"kind": "holdout"}, studies=2),
    "unequal clips": Setting(132, 0.7, "clips"),
    "unequal clips, by vote": Setting(
        132, 0.7, "clips", protocol={"select": "ensemble", "aggregate": "vote"}
    ),
    "three sites": Setting(300, 0.7, "sites"),
    "three sites, each tested once": Setting(300, 0.7, "sites", folds={"kind": "site"}),
    "three devices, no signal": Setting(74, 0.0, "devices"),
    "three devices": Setting(74, 0.7, "devices"),
    "three devices, with fusion": Setting(132, 0.55, "devices", columns=8),
    "three devices, each tested once": Setting(132, 0.7, "devices", folds={"kind": "device"}),
    "three visits, no signal": Setting(74, 0.0, "visits"),
    "three visits": Setting(74, 0.7, "visits"),
    "three kinds of sound": Setting(132, 0.7, "sounds", candidates=RIDGES_BY_SOUND),
}


def promises(scratch):
    """`TBSEARCH_SETTINGS` picks the settings whose names hold any of its words."""
    words = os.environ.get("TBSEARCH_SETTINGS", "").split(";")
    chosen = {name: own for name, own in SETTINGS.items() if any(word in name for word in words)}
    manifests = {
        p: write_population(scratch, p) for p in {own.population for own in chosen.values()}
    }
    OUT.mkdir(exist_ok=True)
    tables = {}
    for name, setting in chosen.items():
        seeds = range(FIRST_SEED, FIRST_SEED + round(COUNT * setting.studies))
        run = partial(delayed(study), manifests[setting.population], setting)
        tables[name] = pd.DataFrame(Parallel(-1)(map(run, seeds))).astype(float)
        pd.concat(tables, names=["setting", "study"]).to_csv(OUT / "promises.csv")
    return {name: table.mean().round(3).dropna().to_dict() for name, table in tables.items()}


def compare_power(scratch):
    """How often `compare` finds a true difference of 0.05, by the number of patients."""
    manifest = write_population(scratch, "plain")
    figures = {}
    for size in (74, 132, 400):
        run = partial(delayed(_finds), manifest, Setting(size, 0.93, candidates=COARSE_RIDGES))
        seeds = range(FIRST_SEED, FIRST_SEED + COUNT)
        found = pd.Series(Parallel(-1)(map(run, seeds)), dtype=float)
        figures[f"{size} patients"] = {"studies": int(found.count()), "found": found.mean()}
    return figures


def choices(scratch):
    """How often the table of what mattered calls a value clearly better or worse."""
    manifest = write_population(scratch, "plain")
    figures = {}
    for name in ("132 patients, no signal", "400 patients, strong signal"):
        run = partial(delayed(_has_a_clear_choice), manifest, SETTINGS[name])
        figures[name] = np.mean(Parallel(-1)(map(run, range(FIRST_SEED, FIRST_SEED + COUNT))))
    return figures


def _has_a_clear_choice(manifest, setting, seed):
    with threadpool_limits(1):
        outcomes = Study(manifest, setting, seed).outcomes
    trials = [replace(t, fold=n) for n, outcome in enumerate(outcomes) for t in outcome.trials]
    return choices_table(trials)["verdict"].isin([BETTER, WORSE]).any()


def _finds(manifest, setting, seed):
    with threadpool_limits(1):
        return Study(manifest, setting, seed).finds_a_difference(0.05)


def study(manifest, setting, seed, final=True):
    """Return the figures of one study."""
    torch.set_num_threads(1)
    with threadpool_limits(1):
        simulated = Study(manifest, setting, seed)
        figures = simulated.nested_figures()
        if final:
            figures |= simulated.final_figures()
        if setting.compared:
            figures["called_different"] = simulated.tells_equals_apart()
        return figures


class Study:
    def __init__(self, manifest, setting, seed):
        self.population, self.extractor = open_population(manifest)
        self.rng = np.random.default_rng([setting.patients, round(100 * setting.kept_labels), seed])
        shape = setting.patients, setting.kept_labels, setting.prevalence, setting.columns
        self.sample = draw(self.population, *shape, self.rng)
        self.settings = setting.settings
        self.seed = seed
        self.candidates = setting.candidates
        self.splits = make_splits(self.sample.dataset, self.settings.folds, seed)
        self.outcomes = [self._search(fold, n) for n, fold in enumerate(self.splits)]
        self.models, self.winners = zip(
            *(winner_of(o, self.settings) for o in self.outcomes), strict=True
        )
        self.truths = [self._everyones_scores(model) for model in self.models]
        self.kind = primary_score(self.models[0])
        self.measured = self._evaluate(self.models, self.winners)

    def nested_figures(self):
        figures = self.measured.figures
        true = self._true_figures(self.models, self.truths)
        found = {
            "true_auc": true["auc"],
            "dev_auc": np.mean([winner.dev_auc for winner in self.winners]),
            "expected_auc": np.mean([winner.expected_auc for winner in self.winners]),
            "sensitivity": true["sensitivity"],
            "positive_coverage": self._true_figures(self.models, self.truths, LOW)["sensitivity"],
            "negative_coverage": self._true_figures(self.models, self.truths, HIGH)["specificity"],
            "interval_above_truth": figures["metrics"]["auc"].ci[0] > true["auc"],
        }
        for name in ("auc", "sensitivity", "specificity", "accuracy", "f1"):
            found[f"{name}_covered"] = _covers(figures["metrics"][name].ci, true[name])
        for name in ("sensitivity", "specificity"):
            found[f"{name}_width"] = np.ptp(figures["metrics"][name].ci)
        predictions = self.measured.predictions
        cuts = [w.threshold for w in self.winners]
        drawn = Bootstrap(predictions, _RESAMPLES, 0).distribution(predictions, at_thresholds(cuts))
        found["plain_bootstrap_covers"] = _covers(interval(drawn[1]["auc"]), true["auc"])
        found |= self._verdicts()
        if fusion := figures["fusion"]:
            added = (
                true["auc"] - self._true_figures(self.models, self.truths, kind="clinical")["auc"]
            )
            found |= {"true_added": added, "added_covered": _covers(fusion.added_auc.ci, added)}
        return found

    def _verdicts(self):
        """How each target is judged if the winners could meet it at some threshold, or not."""
        figures = self.measured.figures
        found = {}
        for name, verdict in {"triage": figures["who"], **figures["who_tiers"]}.items():
            target = TIERS_2025.get(name, self.settings.who)
            best = self._true_figures(self.models, self.truths, who=target)["oracle_specificity"]
            ability = "able" if best >= target.specificity else "unable"
            found[f"{name}: {ability}, told met"] = verdict.verdict == "met"
            found[f"{name}: {ability}, told not met"] = verdict.verdict == "not met"
        return found

    def final_figures(self):
        """The final model beside the mean of the folds' winners, at the study's own sites."""
        dataset = self.sample.dataset
        folds = self.settings.folds
        outcome = self._search(final_fold(dataset, folds, self.seed), len(self.splits))
        final, _ = winner_of(outcome, self.settings)
        mean = sum(self.truths) / len(self.truths), np.mean([w.threshold for w in self.winners])
        applied = {
            "final": (self._everyones_scores(final), final.thresholds[self.kind]),
            "mean": mean,
        }
        if mixed := mixed_final_fold(dataset, folds, self.seed):
            known = winner_on_mixed_folds(
                outcome, self._search(mixed, len(self.splits)), self.settings
            )
            applied["known"] = self._everyones_scores(known), known.thresholds[self.kind]
            applied |= {f"{name}_at_a_new_site": applied[name] for name in ("final", "known")}
        everyone = self.sample.everyone
        found = {}
        for name, (scores, cut) in applied.items():
            counted = (everyone["site"] == NEW_SITE) == name.endswith("new_site")
            true = classification_metrics(
                everyone["label"].to_numpy(),
                scores[self.kind].to_numpy(),
                cut,
                (everyone["weight"] * counted).to_numpy()[None],
            )
            found |= {f"{name}_{m}": true[m][0] for m in ("auc", "sensitivity", "specificity")}
        return found

    def tells_equals_apart(self):
        """Two halves of the candidates, drawn at random, are equally good pipelines."""
        halves = np.split(self.rng.permutation(len(self.candidates)), 2)
        one, other = (self._evaluate(*self._pipeline(half)).predictions for half in halves)
        return _beats(one, other) or _beats(other, one)

    def finds_a_difference(self, gap):
        """The rival is the first candidate that is truly `gap` worse. Return None if none is."""
        labels, weights = (self.sample.everyone[name].to_numpy() for name in ("label", "weight"))

        def true_auc(truths):
            return np.mean([auc(labels, truth["audio"].to_numpy(), weights) for truth in truths])

        for number in range(len(self.candidates)):
            models, winners = self._pipeline([number])
            own = true_auc(map(self._everyones_scores, models))
            if abs(true_auc(self.truths) - own - gap) < 0.01:
                rival = self._evaluate(models, winners)
                return _beats(self.measured.predictions, rival.predictions)
        return None

    def _pipeline(self, numbers):
        """The models and winners that the folds choose among some of the candidates."""
        chosen = [
            winner_of(outcome, self.settings, [outcome.trials[n] for n in numbers])
            for outcome in self.outcomes
        ]
        return zip(*chosen, strict=True)

    def _search(self, fold, number):
        sample = self.sample
        own = TASK.development(sample.dataset, fold, self.settings)

        def features(config, change):
            return self.extractor.originals(config, sample.positions[own.positions])

        clinical = for_exams(sample.clinical, own.exams.index)
        seed = (self.seed, number)
        return search_fold(own.rows, features, self.candidates, seed, self.settings, clinical)

    def _evaluate(self, models, winners):
        sample = self.sample
        tests = []
        for number, (fold, model) in enumerate(zip(self.splits, models, strict=True)):
            own = fold.test_positions(sample.dataset)
            features = partial(self.extractor.originals, positions=sample.positions[own])
            tests.append(FoldTest(number, model, sample.dataset.rows.iloc[own], own, features))
        cohort = Cohort(sample.dataset, self.splits, sample.clinical, pd.DataFrame())
        return TASK.evaluate(tests, list(winners), cohort, self.settings)

    def _everyones_scores(self, model):
        exams = self.population.exam_of_clip.to_numpy()
        sounds = self.population.sounds
        coughs = model.scores(self.extractor.originals, sounds)
        return score_exams(model, coughs, exams, self.sample.everyones_clinical, sounds)

    def _true_figures(self, models, truths, threshold=None, kind=None, who=None):
        """The mean over folds. A fold that tests one site or device has only that in its truth."""
        everyone = self.sample.everyone
        kind = kind or self.kind
        rows = []
        for fold, model, truth in zip(self.splits, models, truths, strict=True):
            weights = everyone["weight"].where(everyone["site"] != NEW_SITE, 0)
            if level := self.settings.folds.left_out:
                dataset = self.sample.dataset
                tested = dataset.by_clip(level)[fold.test_positions(dataset)[0]]
                weights = weights.where(self.population.exams[level] == tested, 0)
            cut = [model.thresholds[threshold or kind]]
            statistic = triage_statistic(cut, cut, who or self.settings.who)
            figures = statistic(0, everyone.assign(score=truth[kind]), weights.to_numpy()[None])
            rows.append({name: values[0] for name, values in figures.items()})
        return pd.DataFrame(rows).mean()


def _beats(first, second):
    return Bootstrap(first, _RESAMPLES, 0).auc_difference(first, second).ci[0] > 0


def _covers(bounds, value):
    return bounds[0] <= round(value, 9) <= bounds[1]
