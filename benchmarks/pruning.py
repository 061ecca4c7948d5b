"""What ASHA costs in AUC, and saves in work, on the learning curves of real studies.

A trial's curve does not depend on the scheduler. So a grid of small BiLSTMs is trained in full, and
each setting of the rungs is replayed on its curves, in 20 orders of arrival.
"""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from ray.tune.experiment import Trial as TuneTrial
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

from benchmarks.harness import STUDIES, open_cohort
from benchmarks.simulation import search_fold, winner_of
from tbsearch.config.settings import FoldSettings, SearchSettings, Settings
from tbsearch.protocol.partition import development
from tbsearch.protocol.selector import pick_winner
from tbsearch.protocol.splits import make_splits
from tbsearch.search.pruning import AshaPruner, tune_metrics
from tbsearch.spaces.configuration import configure

GRID = {
    "features.kind": "mel",
    "features.size": 40,
    "features.loudest": 24,
    "model.layers": 1,
    "model.width": 32,
    "train.lr": [0.0003, 0.003],
}
"""With the space's own choices of scaling and speed copies, these are eight configurations."""
RUNGS = [{"grace": 1, "reduction": 4}, {"grace": 3, "reduction": 3}]
RUNGS += [{"grace_steps": steps, "reduction": 3} for steps in (10, 30, 60, 120)]
CASES = list(product(("coughs-sex", "voices", "cries"), [100], range(2)))
"""The study, the seed and the outer fold."""


def asha(scratch):
    grids = Parallel(-1)(delayed(_full_grid)(scratch, *case) for case in CASES)
    rows = []
    for case, (trials, test_aucs) in enumerate(grids):
        full = pick_winner(0, trials)
        rng = np.random.default_rng(case)
        for rungs, _ in product(RUNGS, range(20)):
            arrivals = [trials[index] for index in rng.permutation(len(trials))]
            kept, share = _replay(arrivals, SearchSettings(**rungs))
            winner = pick_winner(0, kept)
            changes = (
                winner.best.score - full.best.score,
                test_aucs[winner.number] - test_aucs[full.number],
            )
            rows.append((str(rungs), case, winner is full, *changes, share))
    columns = [
        "rungs",
        "case",
        "same_winner",
        "dev_auc_change",
        "test_auc_change",
        "share_of_steps",
    ]
    by_case = pd.DataFrame(rows, columns=columns).groupby(["rungs", "case"]).mean().groupby("rungs")
    return (
        by_case.mean().assign(test_sem=by_case["test_auc_change"].sem()).round(4).to_dict("index")
    )


def _full_grid(scratch, study, seed, number):
    torch.set_num_threads(1)
    dataset, extractor = open_cohort(STUDIES[study], scratch / "cache")
    fold = make_splits(dataset, FoldSettings(), seed)[number]
    dev = development(dataset, fold)
    test = dataset.positions(fold.test)
    space = configure("bilstm", GRID | {"features.sample_rate": dev.audio_rate}, demo=False).space

    def features(config, change):
        clips = extractor.features((config, change))
        return [clips[position] for position in dev.positions]

    with threadpool_limits(1):
        outcome = search_fold(
            dev.rows, features, [p.params for p in space.grid], (seed, number), Settings()
        )
        test_aucs = []
        for trial in outcome.trials:
            scores = winner_of(outcome, Settings(), [trial])[0].scores(
                partial(extractor.originals, positions=test)
            )
            patients = (
                dataset.rows.iloc[test]
                .assign(score=scores.mean(axis=0))
                .groupby("patient")[["label", "score"]]
                .mean()
            )
            test_aucs.append(roc_auc_score(patients["label"], patients["score"]))
    return outcome.trials, test_aucs


def _replay(trials, search):
    pruner = AshaPruner(search)
    kept = []
    spent = 0
    for trial in trials:
        last = len(trial.curve)
        tune_trial = TuneTrial(trial.name, trial_id=trial.name, stub=True)
        asha = pruner.add(replace(trial, curve=[]), tune_trial)
        verdicts = (
            asha.on_trial_result(None, tune_trial, tune_metrics(trial.curve[:epochs]))
            for epochs in range(1, last)
        )
        stop = next((n for n, verdict in enumerate(verdicts, 1) if verdict == asha.STOP), last)
        spent += trial.curve[stop - 1].steps
        if stop == last:
            kept.append(trial)
    return kept, spent / sum(trial.curve[-1].steps for trial in trials)
