"""The baselines: what a competent user would write with the libraries alone.

`python -m benchmarks.plain logistic|bilstm MANIFEST` runs a nested search on every core.
"""

import sys
from itertools import product
from pathlib import Path

import librosa
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline

LEARNING_RATE = 1e-3


class GlobalRange(TransformerMixin, BaseEstimator):
    """Frost's scaling: one range for all columns."""

    def fit(self, X, y=None):
        self.low_, self.span_ = X.min(), np.ptp(X)
        return self

    def transform(self, X):
        return 2 * (X - self.low_) / self.span_ - 1


def log_mels(manifest, size):
    rows, bank = (
        pd.read_csv(manifest),
        librosa.filters.mel(sr=44100, n_fft=2048, n_mels=size, htk=True),
    )
    spectra = (
        np.abs(librosa.stft(librosa.load(manifest.parent / p, sr=44100)[0])) ** 2
        for p in rows["path"]
    )
    return rows, [librosa.power_to_db(bank @ power, top_db=None).T for power in spectra]


def patient_folds(rows, count):
    labels = rows.groupby("patient")["label"].first()
    for _, held_out in StratifiedKFold(count, shuffle=True, random_state=0).split(labels, labels):
        out = rows["patient"].isin(labels.index[held_out]).to_numpy()
        yield np.flatnonzero(~out), np.flatnonzero(out)


def patient_auc(rows, scores):
    means = rows.assign(score=scores).groupby("patient")[["label", "score"]].mean()
    return roc_auc_score(means["label"], means["score"])


def logistic(manifest):
    rows, clips = log_mels(manifest, 128)
    X, y = np.array([clip.mean(0) for clip in clips]), rows["label"].to_numpy()
    model = LogisticRegression(solver="saga", max_iter=10_000, class_weight="balanced")
    grid = {
        "logisticregression__C": [0.001, 0.01, 0.1, 1, 10, 100, 1000],
        "logisticregression__l1_ratio": [0, 0.25, 0.5, 0.75, 1],
    }
    for dev, test in patient_folds(rows, 3):
        pipeline, inner = (
            make_pipeline(GlobalRange(), model),
            list(patient_folds(rows.iloc[dev], 4)),
        )
        search = GridSearchCV(pipeline, grid, scoring="roc_auc", cv=inner, n_jobs=-1).fit(
            X[dev], y[dev]
        )
        yield patient_auc(rows.iloc[test], search.predict_proba(X[test])[:, 1])


def bilstm(manifest):
    features = {size: log_mels(manifest, size)[1] for size in (80, 128, 180)}
    rows, grid = pd.read_csv(manifest), list(product(features, (1, 2, 3), (32, 64, 128, 256)))
    folds = list(patient_folds(rows, 3))
    outcomes = Parallel(-1)(
        delayed(_bilstm_trial)(rows, features[size], layers, width, *fold)
        for fold in folds
        for size, layers, width in grid
    )
    for number, (_, test) in enumerate(folds):
        own = outcomes[number * len(grid) : (number + 1) * len(grid)]
        yield patient_auc(rows.iloc[test], max(own, key=lambda outcome: outcome[0])[1])


def _bilstm_trial(rows, clips, layers, width, dev, test):
    """The best mean development AUC over 15 epochs, and that epoch's ensemble on the test rows."""
    import copy

    import torch

    from benchmarks.plain_networks import PackedBiLSTM, predict, train_epoch

    labels, members = torch.tensor(rows["label"].to_numpy(), dtype=torch.float32), []
    for train, held_out in patient_folds(rows.iloc[dev], 4):
        frames = np.concatenate([clips[i] for i in dev[train]])
        low, span = frames.min(), np.ptp(frames)
        scaled = [torch.tensor(2 * (clip - low) / span - 1, dtype=torch.float32) for clip in clips]
        model = PackedBiLSTM(frames.shape[1], layers, width)
        optimizer = torch.optim.RMSprop(model.parameters(), LEARNING_RATE, weight_decay=1e-4)
        members.append((model, optimizer, scaled, dev[train], dev[held_out]))
    best, kept = -1, None
    for _ in range(15):
        aucs = []
        for model, optimizer, scaled, train, held_out in members:
            train_epoch(model, optimizer, [scaled[i] for i in train], labels[train], 128)
            aucs.append(
                patient_auc(rows.iloc[held_out], predict(model, [scaled[i] for i in held_out]))
            )
        if np.mean(aucs) > best:
            best, kept = np.mean(aucs), [(copy.deepcopy(m[0]), m[2]) for m in members]
    return best, np.mean([predict(model, [scaled[i] for i in test]) for model, scaled in kept], 0)


if __name__ == "__main__":
    print(np.mean(list({"logistic": logistic, "bilstm": bilstm}[sys.argv[1]](Path(sys.argv[2])))))
