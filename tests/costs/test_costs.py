from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from mlflow import MlflowClient
from torch.utils.flop_counter import FlopCounterMode

import tbsearch
from tbsearch.costs.front_ends import front_end_parts
from tbsearch.costs.networks import network_cost
from tbsearch.features.config import FeatureConfig
from tbsearch.reporting.search_figures import pareto_front
from tbsearch.search.training.inner_models import InnerModels
from tests.helpers import POOLED, write_space
from trainables.catalogue import import_class
from trainables.learners.interface import ModelSpec


def test_flops_are_torchs_count_and_an_lstms_formula():
    with FlopCounterMode(display=False) as counter:
        import_class("cnn")(channels=2).eval()(torch.zeros(1, 50, 20), torch.tensor([50]))
    assert (
        network_cost(ModelSpec("cnn", {"channels": 2}), 50, 20).flops == counter.get_total_flops()
    )
    gates, head = 2 * 4 * 8 * (20 + 8), 16 * 32 + 32
    assert network_cost(ModelSpec("bilstm", {"width": 8}), 50, 20).flops == 2 * (50 * gates + head)


def test_yamnet_has_its_published_cost():
    """3.2 million weights without the classifier, and 69 million products for 0.96 s."""
    config = FeatureConfig(kind="embedding", encoder="yamnet", sample_rate=16000, seconds=0.96)
    layers = front_end_parts(config).values()
    spectrum = 94 * 257 * (4 * 400 + 2 * 64)
    assert sum(cost.bytes for cost in layers) == pytest.approx(4 * 3.2e6, rel=0.03)
    assert sum(cost.flops for cost in layers) == pytest.approx(2 * 69e6 + spectrum, rel=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_budget_bounds_each_folds_exported_winner(search, noisy, monkeypatch):
    yamnet = {"kind": "embedding", "encoder": "yamnet", "layer": {"choice": [3, 4, 14]}}
    features = {
        "sample_rate": 16000,
        "pool": "mean",
        "one_of": [yamnet, {"size": {"choice": [8, 20]}}],
    }
    models = [{"name": "ridge", "kernel": {"choice": ["linear", "rbf"]}}, {"name": "naive_bayes"}]
    space = write_space(model={"one_of": models}, features=features, train={"scale": "standard"})
    trained, begin = [], InnerModels.begin
    monkeypatch.setattr(InnerModels, "begin", lambda *given: trained.append(begin(*given)))
    keys = {"protocol.select": "ensemble", "folds.outer": 2, "budget.megabytes": 0.45}
    run = search(space, keys | {"mlflow.enabled": True, "report.enabled": True}, noisy)

    trials = run.trials
    fits = trials["megabytes"] <= 0.45
    assert (trials["status"] == np.where(fits, "complete", "pruned")).all()
    assert len(trained) == fits.sum() == trials["epochs"].sum() and 0 < fits.mean() < 1
    for fold, winner in enumerate(run.folder.read_winners()):
        size = tbsearch.export(run.path, f"{fold}.onnx", fold=fold).path.stat().st_size
        assert size / 1e6 <= winner.megabytes <= 0.45 and 1 < len(winner.members) < fits.sum() / 2
    assert "Development AUC against cost" in run.folder.report.read_text()
    store = MlflowClient(f"sqlite:///{Path.cwd()}/mlflow.db")
    logged = store.search_runs(["1"], "metrics.mflops > 0")
    assert {each.data.metrics["mflops"] for each in logged} >= {trials["mflops"].max()}


def test_a_budget_that_nothing_fits_is_refused_before_training(search):
    space = write_space(model={"name": "logistic"}, features=POOLED)
    with pytest.raises(tbsearch.InputError, match=r"fits budget.mflops=0.1. The least is \d"):
        search(space, {"budget.mflops": 0.1, "out": "run"})
    assert not Path("run").exists()


def test_the_pareto_front_holds_the_trials_that_nothing_cheaper_matches():
    rng = np.random.default_rng(0)
    trials = pd.DataFrame({"mflops": rng.integers(9, size=40), "dev_auc": rng.random(40)})
    unbeaten = [
        row.Index
        for row in trials.itertuples()
        if not ((trials["mflops"] <= row.mflops) & (trials["dev_auc"] > row.dev_auc)).any()
    ]
    assert sorted(pareto_front(trials, "mflops").index) == unbeaten


def test_a_forward_search_stops_at_the_subset_that_fills_the_budget(search):
    space = write_space(model={"name": "logistic"}, features=POOLED, sfs={"max_features": 4})
    free = search(space, {"folds.kind": "holdout"}).trials.query("status == 'complete'")
    keys = {"folds.kind": "holdout", "budget.megabytes": free["megabytes"].iloc[1]}
    within = search(space, keys).trials.query("status == 'complete'")
    assert within["features.subset"].tolist() == free["features.subset"].tolist()[:2]
