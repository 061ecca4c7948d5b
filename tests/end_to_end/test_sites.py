"""A synthetic cohort in which a device's hum marks the site, and the site marks the label."""

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch.protocol.objectives import exam_auc
from tests.helpers import POOLED, SMALL_FEATURES, make_cohort, read_rows, write_rows, write_space
from trainables.estimators.ridge import RidgeClassifier
from trainables.examples import Examples, site_weights

MODELS = {
    "estimator": {
        "model": {"name": "logistic", "C": 0.1},
        "features": POOLED,
        "train": {"scale": "standard"},
    },
    "network": {
        "model": {"name": "bilstm", "width": 8},
        "features": SMALL_FEATURES,
        "train": {"epochs": 8, "lr": 0.01, "batch_size": 32, "scale": "standard"},
    },
}


@pytest.fixture(scope="module")
def confounded(tmp_path_factory):
    """In development the humming site is mostly positive. Among test patients it is the reverse."""
    folder = tmp_path_factory.mktemp("confounded")
    rows = read_rows(make_cohort(folder, patients=450, coughs=1, effect=1.2, seconds=0.15))
    rng, positive = np.random.default_rng(0), rows["label"] == "1"
    rows["part"] = rng.choice(["train", "dev", "test"], len(rows), p=[0.5, 0.2, 0.3])
    hums = rng.random(len(rows)) < np.where(positive == (rows["part"] != "test"), 0.85, 0.15)
    for path in rows["path"][hums]:
        samples, rate = soundfile.read(path)
        soundfile.write(
            path, samples + 0.02 * np.sin(2 * np.pi * 6500 * np.arange(len(samples)) / rate), rate
        )
    return write_rows(
        rows.assign(site=np.where(hums, "humming", "quiet")), folder / "synthetic.csv"
    )


@pytest.mark.parametrize("model", MODELS)
def test_balancing_wins_where_the_test_sites_reverse_the_confound(search, confounded, model):
    keys = {"folds.kind": "holdout", "folds.column": "part", "threshold": "youden"}
    plain, balanced = (
        search(write_space(**MODELS[model]), keys | {"protocol.balance": how}, confounded).record
        for how in ("none", "site")
    )
    assert balanced.metrics["auc"].mean > max(plain.metrics["auc"].mean + 0.15, 0.6)
    told = [abs(run.site.sites[0].site_auc_among_negatives - 0.5) for run in (plain, balanced)]
    assert told[0] > 0.4 and told[1] < 0.25
    assert plain.dev_auc.mean > balanced.dev_auc.mean


@given(st.integers(0, 1000))
def test_under_the_weights_site_says_nothing_of_the_label(seed):
    rng = np.random.default_rng(seed)
    sites = np.concatenate([np.arange(6) // 2, rng.integers(3, size=60)])
    labels = np.concatenate([np.arange(6) % 2, rng.random(60) < 0.2 + 0.3 * sites[6:]]).astype(int)
    weights, dummies = site_weights(labels, sites), np.eye(3)[sites]
    np.testing.assert_allclose(
        LogisticRegression(tol=1e-9).fit(dummies, labels, weights).coef_, 0, atol=1e-4
    )
    np.testing.assert_allclose(np.bincount(labels, weights), np.bincount(labels))


def test_trials_are_compared_by_their_auc_within_sites():
    labels, sites = np.array([0, 0, 1, 0, 1, 1]), np.array([0, 0, 0, 1, 1, 1])
    examples = Examples([None] * 6, labels, np.arange(6), sites=sites)
    scores = np.array([0.2 + 0.6 * sites, [0.1, 0.3, 0.2, 0.6, 0.7, 0.8]])
    assert exam_auc(examples, scores)[0].tolist() == [0.5, 0.75]


def test_what_cannot_be_balanced_is_refused_by_name(cohort):
    rows, balance = read_rows(cohort), {"protocol": {"balance": "site"}}
    lonely = rows.assign(site=rows["site"].mask(rows["patient"] == rows["patient"][0], "clinic"))
    for space, table, message in [
        ("logistic", lonely, r"site clinic has only negative patients \(1\)"),
        ("logistic", rows.drop(columns="site"), "protocol.balance=site: .* has no column site"),
        ("classical", rows, "knn takes no sample_weight"),
    ]:
        with pytest.raises(tbsearch.InputError, match=message):
            tbsearch.run(space, write_rows(table), **balance)


def test_a_ridge_with_many_columns_does_not_tell_the_site():
    """Weights alone cannot do it: such a model fits every training row."""
    rng = np.random.default_rng(0)
    sites = np.arange(1600) % 2
    labels = (rng.random(1600) < 0.15 + 0.6 * sites).astype(int)
    rows = rng.normal(size=(1600, 600))
    rows[:, :20] += 0.4 * labels[:, None]
    rows[:, 20:] *= 1 + 0.3 * sites[:, None] * (-1) ** np.arange(580)
    rows[:, 20:120] += 0.3 * sites[:, None]
    known, told = slice(400), []
    for extras in ({}, {"groups": np.arange(400), "sites": sites[known]}):
        weights = site_weights(labels[known], sites[known])
        model = RidgeClassifier("rbf").fit(rows[known], labels[known], weights, **extras)
        new = (np.arange(1600) >= 400) & (labels == 0)
        told.append(roc_auc_score(sites[new], model.decision_function(rows[new])))
    assert told[0] > 0.7 and told[1] == pytest.approx(0.5, abs=0.1)


def site_and_label_told(kernel, seed):
    rng = np.random.default_rng(seed)
    sites = np.arange(2000) % 2
    labels = (rng.random(2000) < 0.2 + 0.5 * sites).astype(int)
    rows = rng.normal(size=(2000, 400))
    rows[:, :20] += (0.6 * (2 * labels - 1) * sites / 2)[:, None]
    rows[:, 20:40] += (0.3 * (2 * labels - 1) * (1 - sites) / 2)[:, None]
    rows[:, 40:140] += 0.5 * sites[:, None]
    weights = site_weights(labels[:800], sites[:800])
    model = RidgeClassifier(kernel).fit(
        rows[:800], labels[:800], weights, np.arange(800), sites[:800]
    )
    scores, labels, sites = model.decision_function(rows[800:]), labels[800:], sites[800:]
    site = roc_auc_score(sites[labels == 0], scores[labels == 0])
    return site, roc_auc_score(labels[sites == 1], scores[sites == 1])


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_nor_does_it_overshoot_if_one_sites_classes_lie_further_apart(kernel):
    """One study's figure has a standard deviation of 0.06, so this takes the mean of several."""
    site, label = np.mean([site_and_label_told(kernel, seed) for seed in range(12)], axis=0)
    assert site == pytest.approx(0.5, abs=0.06) and label > 0.78


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sites_are_held_out_inside_too_and_weighted_by_their_size(search, cohort):
    rows, space = read_rows(cohort), write_space(**MODELS["estimator"])
    people = rows.drop_duplicates("patient").set_index("patient")
    place = people.groupby("label").cumcount()
    rows["site"] = rows["patient"].map((place % 3).map(str).mask(place == 0, "tiny"))
    run = search(space, {"folds.kind": "site", "protocol.final": True}, write_rows(rows))
    inner = run.splits.merge(rows[["patient", "site"]]).query("role == 'dev'")
    assert (inner.groupby(["outer_fold", "site"])["inner_fold"].nunique() == 1).all()
    folds = run.predictions.groupby("outer_fold")["label"]
    pairs = folds.sum() * (folds.size() - folds.sum())
    weighted = np.average(run.folds["auc"], weights=pairs)
    assert run.summary["weighted_auc"]["mean"] == pytest.approx(weighted)
    assert "only 1 positive and 1 negative" in " ".join(run.summary["warnings"])
    two = search(space, {"folds.kind": "site"})
    assert "too few sites" in " ".join(two.summary["warnings"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_compare_sees_through_a_model_that_has_learnt_the_site(search, confounded):
    data = write_rows(read_rows(confounded).query("part != 'test'"))
    space = write_space(**MODELS["estimator"])
    runs = [search(space, {"protocol.balance": how}, data) for how in ("site", "none")]
    comparison = tbsearch.compare(*(run.path for run in runs))
    within = [run.summary["site"]["within"]["mean"] for run in runs]
    assert comparison.figures["within_sites"].tolist() == pytest.approx(within)
    assert comparison.figures["site_difference"][1] == pytest.approx(within[1] - within[0])
    assert "run1 beats run0 overall, but not within sites" in " ".join(comparison.warnings)
