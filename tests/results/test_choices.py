"""What mattered, in made-up searches whose answers are known."""

from itertools import product

import numpy as np
import pytest

from tbsearch.protocol.trials import Epoch, Trial
from tbsearch.reporting.choices import choices_conclusion
from tbsearch.results.choices import choices_table


def trials_of(points, auc, noise=0.01, inner=4, seed=0):
    """Every point in three folds. The inner folds differ far more than the points do."""
    rng, trials = np.random.default_rng(seed), []
    for fold in range(3):
        of_patients = rng.normal(0, 0.1, inner)
        for number, point in enumerate(points):
            scores = auc(point) + of_patients + rng.normal(0, noise, inner)
            params = {"model.name": "m"} | point
            trials.append(Trial(fold, number, params, status="complete"))
            trials[-1].curve = [Epoch(1, scores.tolist())]
    return trials


def rows_of(table, key):
    return table[table["key"] == key].set_index("value")


def test_it_finds_the_key_that_matters_with_its_direction_and_size():
    rng = np.random.default_rng(0)
    points = [{"train.lr": rng.random(), "model.b": str(rng.choice(["x", "y"]))} for _ in range(30)]
    trials = trials_of(points, lambda p: 0.6 + 0.1 * (p["model.b"] == "x"))
    table = choices_table(trials, {"train.lr"})
    found = rows_of(table, "model.b")
    assert found["gain"].to_dict() == pytest.approx({"x": 0.05, "y": -0.05}, abs=0.003)
    assert found["verdict"].to_dict() == {"x": "better", "y": "worse"}
    assert found["folds_agreeing"].tolist() == [3, 3] and table["key"][0] == "model.b"
    assert rows_of(table, "train.lr")["verdict"].tolist() == ["could be chance"] * 3
    assert choices_conclusion(table).startswith("Clearly better than its alternatives: model.b=x")


def test_a_key_gets_no_credit_for_another_that_mostly_goes_with_it():
    pairs = [(0, 0)] * 8 + [(1, 1)] * 8 + [(0, 1), (1, 0)]
    points = [{"model.a": a, "model.b": b} for a, b in pairs]
    table = choices_table(trials_of(points, lambda p: 0.6 + 0.2 * p["model.a"], noise=1e-4))
    assert rows_of(table, "model.b")["gain"].abs().max() < 0.001


def test_keys_that_vary_together_are_one_and_others_are_compared_within_their_branch():
    spectral = [
        {"features.kind": kind, "features.size": size, "features.pool": pool}
        for (kind, size), pool in product([("mel", 48), ("mfcc", 20)], ["thirds", "summary"])
    ]
    encoded = [
        {"features.kind": "embedding", "features.pool": pool, "features.layer": layer}
        for pool, layer in product(["mean", "std"], [0, 1])
    ]
    frames = [{"features.window": w, "features.hop": w // 2} for w in (256, 512)]
    points = [view | frame for view, frame in product(spectral + encoded, frames)]
    table = choices_table(trials_of(points, lambda p: 0.6 + 0.3 * ("features.layer" in p), 1e-4))
    assert set(table["key"].str.removeprefix("features.")) == {"kind", "pool", "layer", "window"}
    kinds = rows_of(table, "features.kind")
    assert kinds["gain"].tolist() == pytest.approx([-0.1, -0.1, 0.2], abs=0.001)
    assert kinds["varies_with"]["mfcc"] == "features.size=20"
    assert rows_of(table, "features.window")["varies_with"]["512"] == "features.hop=256"
    pools = rows_of(table, "features.pool")
    assert pools["gain"].abs().max() < 0.001 and pools["within"]["std"] == "m on embedding"


def test_a_pruned_trial_is_not_blamed_for_being_young():
    points = [{"model.a": a, "model.b": b} for a, b in product("xy", range(4))]
    trials = trials_of(points, lambda p: 0.6, noise=1e-4)
    for trial in trials:
        if trial.params["model.a"] == "y":
            trial.status = "pruned"
        else:
            trial.curve.append(Epoch(2, [score + 0.2 for score in trial.curve[0].inner_scores]))
    found = rows_of(choices_table(trials), "model.a")
    assert found["gain"].abs().max() < 0.001 and found["pruned"].to_dict() == {"x": 0, "y": 12}


def test_few_trials_compare_their_models_but_not_their_keys():
    networks = [(1, 1, 1), (1, 2, 2), (2, 2, 3)]
    points = [{"model.name": "n", "model.a": a, "model.b": b, "model.c": c} for a, b, c in networks]
    points += [{"model.d": d} for d in range(4)]
    table = choices_table(trials_of(points, lambda p: 0.6 + 0.2 * ("model.a" in p), 1e-4))
    assert rows_of(table, "model.name")["gain"]["n"] == pytest.approx(0.1, abs=0.001)
    assert set(rows_of(table, "model.a")["verdict"]) == {"cannot be told"}


def test_a_hold_out_and_a_single_configuration_claim_nothing():
    points = [{"model.a": a} for a in range(3)]
    table = choices_table(trials_of(points, lambda p: p["model.a"] / 9, inner=1))
    assert "one hold-out" in choices_conclusion(table)
    assert choices_table(trials_of(points[:1], lambda p: 0.5)).empty


def test_where_nothing_matters_at_most_one_search_in_twenty_says_otherwise():
    points = [{"model.a": a, "model.b": b} for a, b in product(range(3), range(2))]
    verdicts = [
        set(choices_table(trials_of(points, lambda p: 0.5, 0.05, seed=seed))["verdict"])
        for seed in range(40)
    ]
    assert sum(found != {"could be chance"} for found in verdicts) <= 2


def test_none_a_default_and_a_word_beside_a_range_are_values_too():
    gammas = ["scale", *np.linspace(0.9996, 0.9999, 6).tolist()]
    points = [
        {"model.depth": depth, "model.gamma": gamma} | shift
        for depth, gamma, shift in product([None, 2], gammas, [{}, {"augment.shift": 0.1}])
    ]
    trials = trials_of(points, lambda p: 0.6 + 0.2 * (p["model.depth"] is None))
    table = choices_table(trials, {"model.gamma"})
    assert rows_of(table, "model.depth")["verdict"].to_dict() == {"null": "better", "2": "worse"}
    assert list(rows_of(table, "augment.shift").index) == ["default", "0.1"]
    parts = list(rows_of(table, "model.gamma").index)
    assert parts == ["scale", "0.9996 to 0.9997", "0.9998 to 0.9999"]


def test_opposite_effects_in_two_models_do_not_cancel():
    points = [{"model.name": name, "train.lr": lr} for name, lr in product("ab", [1, 2])]
    trials = trials_of(
        points, lambda p: 0.6 + 0.2 * ((p["model.name"] == "a") == (p["train.lr"] == 1))
    )
    better = choices_table(trials).query("verdict == 'better'")
    assert sorted(better[["within", "value"]].to_numpy().tolist()) == [["a", "1"], ["b", "2"]]
