"""The baselines: the best that a competent user would write with the libraries alone.

`python -m benchmarks.plain logistic|bilstm MANIFEST SPLITS` runs a nested search on every core,
and prints its test AUC.
"""

import copy
import sys
import tempfile
from itertools import product
from pathlib import Path

import librosa
import numpy as np
import pandas as pd
import soundfile
from joblib import Parallel, delayed
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

STRENGTHS = (0.001, 0.01, 0.1, 1, 10, 100, 1000)
L1_RATIOS = (0, 0.25, 0.5, 0.75, 1)
BILSTMS = {"model.layers": (1, 2), "model.width": (32, 64), "train.lr": (0.0003, 0.001, 0.003)}
EPOCHS = 15
BATCH_SIZE = 32
FIRST_RUNG = 3
REDUCTION = 3


def log_mels(manifest, size, window):
    rows = pd.read_csv(manifest, dtype={"patient": str})
    clips = {}
    rate = soundfile.info(manifest.parent / rows["path"][0]).samplerate
    bank = librosa.filters.mel(sr=rate, n_fft=window, n_mels=size, htk=True)
    for path, own in rows.groupby("path"):
        samples = soundfile.read(manifest.parent / path, dtype="float32")[0]
        for number, row in own.iterrows():
            span = (
                slice(round(row["start"] * rate), round(row["end"] * rate)) if "end" in row else ...
            )
            power = np.abs(librosa.stft(samples[span], n_fft=window, hop_length=512)) ** 2
            clips[number] = librosa.power_to_db(bank @ power, top_db=None).T
    return rows, [clips[number] for number in rows.index]


def nested_folds(rows, splits):
    """Yield each outer fold's test rows, and its inner folds' training and held-out rows."""
    for _, fold in pd.read_csv(splits, dtype={"patient": str}).groupby("outer_fold"):
        inner = rows["patient"].map(fold.set_index("patient")["inner_fold"]).to_numpy()
        test = np.isnan(inner)
        parts = [
            (np.flatnonzero(~test & (inner != k)), np.flatnonzero(inner == k)) for k in range(4)
        ]
        yield np.flatnonzero(test), parts


def patient_auc(rows, scores):
    means = rows.assign(score=scores).groupby("patient")[["label", "score"]].mean()
    return roc_auc_score(means["label"], means["score"])


def logistic(manifest, splits):
    rows, clips = log_mels(manifest, 128, 2048)
    X = np.array([clip.mean(0) for clip in clips])
    folds = list(nested_folds(rows, splits))
    paths = Parallel(-1)(
        delayed(_path)(rows, X, ratio, *part, test)
        for test, parts in folds
        for ratio in L1_RATIOS
        for part in parts
    )
    for number, (test, _) in enumerate(folds):
        aucs, scores = zip(*paths[20 * number : 20 * (number + 1)], strict=True)
        aucs, scores = (np.reshape(each, (5, 4, 7, -1)).mean(axis=1) for each in (aucs, scores))
        yield patient_auc(rows.iloc[test], scores.reshape(35, -1)[aucs.argmax()])


def _path(rows, X, l1_ratio, train, held_out, test):
    """Fit every strength, each from the last one's coefficients. Newton's method cannot do L1."""
    X = 2 * (X - X[train].min()) / np.ptp(X[train]) - 1
    X -= X[train].mean(axis=0)  # It changes only the intercept, and saga converges sooner.
    options = {"max_iter": 10_000, "class_weight": "balanced", "warm_start": True}
    solver = "saga" if l1_ratio else "newton-cholesky"
    model = LogisticRegression(solver=solver, l1_ratio=l1_ratio, **options)
    aucs = []
    scores = []
    for strength in STRENGTHS:
        model.set_params(C=strength).fit(X[train], rows["label"][train])
        aucs.append(patient_auc(rows.iloc[held_out], model.predict_proba(X[held_out])[:, 1]))
        scores.append(model.predict_proba(X[test])[:, 1])
    return aucs, scores


def bilstm(manifest, splits):
    rows, clips = log_mels(manifest, 40, 1024)
    folds = list(nested_folds(rows, splits))
    grid = list(product(*BILSTMS.values()))
    with tempfile.TemporaryDirectory() as folder:
        outcomes = Parallel(-1)(
            delayed(_bilstm_trial)(f"{folder}/{number}", rows, clips, *grid[point], *fold)
            for point in np.random.default_rng(0).permutation(len(grid))
            for number, fold in enumerate(folds)
        )
    for number, (test, _) in enumerate(folds):
        complete = filter(None, outcomes[number :: len(folds)])
        yield patient_auc(rows.iloc[test], max(complete, key=lambda outcome: outcome[0])[1])


def _bilstm_trial(journal, rows, clips, layers, width, lr, test, parts):
    """The best development AUC, and that epoch's scores of the test rows; None if it is pruned."""
    import optuna
    import torch

    from benchmarks.plain_networks import PaddedBiLSTM, predict, train_epoch

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(
        storage=optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(journal)),
        pruner=optuna.pruners.SuccessiveHalvingPruner(FIRST_RUNG, REDUCTION),
        study_name="fold",
        direction="maximize",
        load_if_exists=True,
    )
    trial = study.ask()
    members = []
    labels = torch.tensor(rows["label"].to_numpy(), dtype=torch.float32)
    torch.manual_seed(0)
    for train, held_out in parts:
        frames = np.concatenate([clips[i] for i in train])
        mean = frames.mean(axis=0)
        deviation = frames.std(axis=0)
        scaled = [torch.tensor((clip - mean) / deviation) for clip in clips]
        model = PaddedBiLSTM(frames.shape[1], layers, width)
        optimizer = torch.optim.RMSprop(model.parameters(), lr, weight_decay=1e-4)
        members.append((model, optimizer, scaled, train, held_out))
    best = -1
    kept = None
    for epoch in range(1, EPOCHS + 1):
        aucs = []
        for model, optimizer, scaled, train, held_out in members:
            train_epoch(model, optimizer, [scaled[i] for i in train], labels[train], BATCH_SIZE)
            scores = predict(model, [scaled[i] for i in held_out])
            aucs.append(patient_auc(rows.iloc[held_out], scores))
        if np.mean(aucs) > best:
            best = np.mean(aucs)
            kept = [(copy.deepcopy(m[0]), m[2]) for m in members]
        trial.report(best, epoch)
        if epoch < EPOCHS and trial.should_prune():
            study.tell(trial, state=optuna.trial.TrialState.PRUNED)
            return None
    study.tell(trial, best)
    return best, np.mean([predict(model, [scaled[i] for i in test]) for model, scaled in kept], 0)


if __name__ == "__main__":
    search = {"logistic": logistic, "bilstm": bilstm}[sys.argv[1]]
    print(np.mean(list(search(*map(Path, sys.argv[2:])))))
