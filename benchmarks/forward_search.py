"""Forward search with logistic regression: its speed, and its two stopping rules."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import PredefinedSplit

import tbsearch
from benchmarks.harness import FROST, cohort, open_cohort, race
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import Augmentation, FeatureConfig
from tbsearch.protocol.development import DevelopmentRows, DevelopmentView
from tbsearch.search.execution.runtime import ray_session
from tbsearch.search.training.inner_models import InnerModels
from tbsearch.search.training.jobs import TrainingSpec
from trainables.learners.interface import ModelSpec, TrialContext
from trainables.recipe import Recipe


def sfs_logistic(scratch):
    """Both sides get the same standardised table, and score each cough on its own."""
    X, y, folds = table(scratch)
    model = LogisticRegression(class_weight="balanced")
    theirs = SequentialFeatureSelector(
        model, n_features_to_select=10, scoring="roc_auc", cv=PredefinedSplit(folds)
    )
    chosen = []
    times = race(lambda: theirs.fit(X, y), lambda: chosen.append(select(X, y, folds)), rounds=1)
    return times | {"features_in_common": len(set(chosen[0]) & set(theirs.get_support(True)))}


def table(scratch):
    dataset, extractor = open_cohort(cohort(scratch, **FROST | {"coughs": 16}), scratch / "cache")
    X = np.concatenate(extractor.features((FeatureConfig(pool="mean"), ORIGINAL)))[:1070]
    rows = dataset.rows[:1070]
    return (
        (X - X.mean(0)) / X.std(0),
        rows["label"].to_numpy(),
        pd.factorize(rows["patient"])[0] % 4,
    )


def select(X, y, folds):
    """The work of a search's ten trials, as a worker does it."""
    view = DevelopmentView(
        DevelopmentRows(y, np.arange(len(y)), folds), {ORIGINAL: list(X[:, None])}
    )
    model = ModelSpec("logistic", recipe=Recipe(scale="none"))
    for _ in range(10):
        rest = tuple(column for column in range(X.shape[1]) if column not in model.columns)
        training = InnerModels(
            TrainingSpec(model, Augmentation(), (0,), screen=rest), view, TrialContext()
        )
        training.begin()
        model = replace(model, columns=(*model.columns, next(iter(training.step().screened))))
    return model.columns


def sfs_rules(scratch):
    """Whole searches of 32 from 128 bands, on five cohorts of 74 patients."""
    rows = []
    with ray_session():
        for seed in range(5):
            manifest = cohort(scratch, seed, **FROST | {"coughs": 4})
            for rule in ("argmax", "one_se"):
                keys = {
                    "seed": seed,
                    "sfs.rule": rule,
                    "mlflow.enabled": False,
                    "cache.dir": scratch / "cache",
                }
                result = tbsearch.run(
                    "sfs_logistic", manifest, out=scratch / f"{rule}{seed}", **keys
                )
                size = result.winners["features"].map(len).mean()
                aucs = result.folds[["dev_auc", "auc"]].mean()
                rows.append(
                    {
                        "rule": rule,
                        "features": size,
                        **aucs,
                        "overlap": result.summary["sfs"]["overlap"],
                    }
                )
    return {
        rule: part.drop(columns="rule").agg(["mean", "sem"]).to_dict()
        for rule, part in pd.DataFrame(rows).groupby("rule")
    }
