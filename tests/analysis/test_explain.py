import numpy as np
import pandas as pd
import pytest
import soundfile

import tbsearch
from tbsearch.data.synthetic import BAND_HZ
from tbsearch.features.filterbanks import band_edges
from tests.browser import look_at_report
from tests.helpers import POOLED, SMALL_FEATURES, write_space

LOGISTIC = {"model": {"name": "logistic"}, "features": POOLED, "folds": {"kind": "holdout"}}
NETWORK = {
    "train": {"epochs": 5, "lr": 0.02, "batch_size": 8, "scale": "standard"},
    "folds": {"kind": "holdout"},
}


def test_a_networks_explanations_point_at_the_planted_band(search):
    run = search(
        write_space(
            model={"name": "bilstm_attention", "width": 8}, features=SMALL_FEATURES, **NETWORK
        )
    )
    values = {
        kind: pd.read_csv(tbsearch.explain(kind, run.path) / "values.csv")
        for kind in ("attention", "idealised", "embeddings")
    }
    np.testing.assert_allclose(
        values["attention"].groupby("row")["weight"].sum(), [1] * 6, atol=1e-5
    )
    raised = (values["idealised"]["positive"] - values["idealised"]["negative"]).idxmax()
    assert BAND_HZ[0] < band_edges("slaney", 12, 16000)[raised + 1] < BAND_HZ[1]
    assert set(values["embeddings"]["patient"]) == set(run.predictions["patient"])
    assert look_at_report(tbsearch.report(run.path))["figures"] == 7 + 3
    for kind, need in (("filters", "needs sincnet"), ("bands", "needs a forward search")):
        with pytest.raises(tbsearch.InputError, match=need):
            tbsearch.explain(kind, run.path)


def test_a_waveform_models_idealised_coughs_can_be_heard(search, published):
    keys = {"model.weights": published / "wav2vec2", "model.head": "linear", "augment.speed": False}
    run = search(
        "wav2vec2",
        keys | {"search.trials": 1, "train.epochs": 1, "train.lr": 0.01, "folds.kind": "holdout"},
    )
    folder = tbsearch.explain("idealised", run.path)
    negative, positive = (
        soundfile.read(folder / f"{name}.wav")[0] for name in ("negative", "positive")
    )
    assert 0.1 * 16000 < len(positive) < 0.4 * 16000 and np.abs(positive - negative).max() > 0.1


def test_bands_are_those_of_the_winners(search):
    run = search(write_space(**LOGISTIC, sfs={"max_features": 2}))
    first = pd.read_csv(tbsearch.explain("bands", run.path) / "values.csv").iloc[0]
    assert BAND_HZ[0] < first["hz"] < BAND_HZ[1]


def test_sincnets_filters_move_and_a_detectors_frames_are_mapped(search, recordings, monkeypatch):
    monkeypatch.setattr("tbsearch.analysis.explanations._MOST_POINTS", 100)
    keys = {f"model.{key}": 4 for key in ("filters", "channels", "dense")}
    keys |= {"search.trials": 1, "train.epochs": 1, "folds.kind": "holdout"}
    run = search("detect_sincnet", keys, recordings)
    filters = pd.read_csv(tbsearch.explain("filters", run.path) / "values.csv")
    assert 0 < (filters["low_hz"] - filters["initial_low_hz"]).abs().max() < 20
    assert set(pd.read_csv(tbsearch.explain("embeddings", run.path) / "values.csv")["label"]) == {
        0,
        1,
    }
