"""Every shipped space runs, and every architecture in it finds the synthetic effect."""

import re
from pathlib import Path

import pytest

import tbsearch
from tests.helpers import REAL_DATA, ROOT, make_cohort, needs_real_data, read_rows, write_rows

ONE = {"search.trials": 1}
SMALL = {
    "features.kind": "mel",
    "features.size": 20,
    "features.sample_rate": 16000,
    "features.window": 512,
}
QUICK = ONE | {"train.batch_size": 8, "train.epochs": 6, "augment.speed": False}
RNN = SMALL | QUICK | {"model.layers": 1, "model.width": 16}
MFCC = ONE | {
    "features.sample_rate": 16000,
    "features.seconds": 0.2,
    "features.hop": 256,
    "train.batch_size": 8,
}
BUDGETS = {
    "auto": {},
    "logistic": SMALL | {"model.C": 10, "search.trials": 2},
    "tcn": ONE | {"train.batch_size": 8},
    "bilstm": RNN,
    "bilstm_attention": RNN,
    "transformer": RNN | {"train.sweep_max": 0.02},
    "identity": RNN
    | {
        "train.lr": 0.002,
        "model.width": 64,
        "train.identity_weight": 0.01,
        "search.trials": 4,
        "search.scheduler": "none",
    },
    "cnn": SMALL
    | QUICK
    | {"features.hop": 16, "model.channels": 2, "model.depth": 3, "train.lr": 0.01},
    "resnet": SMALL
    | QUICK
    | {
        "features.hop": 16,
        "model.depth": 18,
        "model.freeze": "all",
        "train.lr": 0.01,
        "train.epochs": 40,
    },
    "ast": QUICK | {"model.length": 16, "features.loudest": 16, "train.lr": 0.003},
    "wav2vec2": QUICK
    | {
        "model.head": "decoder",
        "model.freeze": "none",
        "train.lr": 0.003,
        "train.weight_decay": 0,
        "train.epochs": 3,
    },
    "embedding": {"search.trials": 2, "features.layer": -1},
    "mfcc_logistic": MFCC | {"train.epochs": 10},
    "mfcc_cnn": MFCC
    | {
        "train.epochs": 4,
        "train.lr": 1e-3,
        "model.layers": 2,
        "model.dropout": 0,
        "search.trials": 2,
        "search.scheduler": "none",
    },
    "svm": {"search.trials": 2},
    "sonograph_cnn": ONE
    | {
        "features.seconds": 0.15,
        "features.size": 16,
        "augment.upsample": 1,
        "train.epochs": 4,
        "train.lr": 1e-3,
    },
    "ssl_transformer": ONE
    | {
        "model.width": 32,
        "model.heads": 2,
        "model.layers": 1,
        "model.downstream": 16,
        "pretrain.epochs": 2,
        "train.lr": 0.01,
    },
    "classical": SMALL | {"search.sampler": "random", "search.trials": 24, "features.pool": "mean"},
    "all": {"search.trials": 4, "search.startup": 2, "train.epochs": 2},
    "detect_baselines": {"model.C": 1, "model.n_estimators": 10},
    "detect_bigru": {"model.width": 8, "train.batch_size": 4, "train.epochs": 3},
    "detect_cnn": {"model.width": 8, "train.batch_size": 4, "train.epochs": 2},
    "detect_crnn": {"model.layers": 1, "train.batch_size": 4, "train.epochs": 2},
    "detect_sincnet": {
        **{"model.filters": 8, "model.channels": 8, "model.dense": 16, "model.width": 8},
        **{"train.batch_size": 4, "train.epochs": 8, "train.lr": 0.01},
    },
    "sfs_logistic": SMALL | {"sfs.max_features": 2},
    "sfs_bilstm": SMALL
    | {
        "features.size": 5,
        "sfs.max_features": 1,
        "train.epochs": 5,
        "train.batch_size": 8,
        "train.lr": 0.01,
        "augment.speed": False,
    },
}


SLOW = {
    *("detect_sincnet", "detect_cnn", "resnet", "cnn", "sonograph_cnn", "mfcc_cnn"),
    *("wav2vec2", "ast", "ssl_transformer", "classical", "sfs_bilstm"),
}
"""`test_shipped_recipes.py` runs these too, more briefly."""


@pytest.mark.parametrize(
    "space",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in tbsearch.spaces()],
)
def test_a_shipped_space_finds_the_planted_effect(search, cohort, recordings, published, space):
    cohort = recordings if space.startswith("detect") else cohort
    if space == "wav2vec2":  # With no front end, it memorises a few dozen short clips.
        cohort = make_cohort(Path.cwd(), patients=80, coughs=6, effect=5, seconds=0.4)
    keys, rows = BUDGETS[space], read_rows(cohort)
    if space in ("resnet", "ast", "wav2vec2"):
        keys = keys | {"model.weights": published / space}
    if space == "embedding":
        keys = keys | {"features.encoder": published / "whisper"}
    # One split keeps this quick.
    parts = {
        patient: ("train", "dev", "train", "test")[n // (2 if cohort is recordings else 10) % 4]
        for n, patient in enumerate(rows["patient"].unique())
    }
    keys = keys | {"recipe": "paper"}
    manifest = write_rows(rows.assign(part=rows["patient"].map(parts)))
    result = search(space, keys | {"folds.kind": "holdout", "folds.column": "part"}, manifest)
    assert "failed" not in set(result.trials["status"])
    assert result.metrics.loc["auc", "mean"] >= 0.85
    for key in {"model.name", "train.identity_loss", "model.channels", "model.cell"} & set(
        result.trials
    ):
        if space != "all":
            assert result.trials.groupby(key)["dev_auc"].max().min() >= 0.85
    if space == "classical":
        assert result.trials["model.name"].nunique() == 6


def test_the_documented_models_of_ones_own_run(search):
    page = (ROOT / "docs" / "spaces.md").read_text()
    for name, text in re.findall(r"```\w+\n# (my_\w+\.\w+)\n(.*?)```", page, re.DOTALL):
        Path(name).write_text(text)
    result = search("my_space.yaml", {"search.scheduler": "none", "folds.kind": "holdout"})
    best = result.trials.groupby("model.name")["dev_auc"].max()
    assert len(best) == 2 and best.min() > 0.85 and "failed" not in set(result.trials["status"])


@needs_real_data
def test_logistic_regression_finds_the_signal_in_real_coughs(search):
    keys = SMALL | {
        "features.size": 80,
        "features.window": 2048,
        "augment.speed": False,
        "model.l1_ratio": 0,
    }
    result = search("logistic", keys, REAL_DATA / "coughvid-segmented" / "coughs-sex.csv")
    assert result.metrics.loc["auc", "ci_low"] > 0.5 and not result.synthetic
