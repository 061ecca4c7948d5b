"""Embeddings from a file, from the search to a new patient's score."""

import mlflow.pyfunc
import numpy as np
import onnxruntime
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch import InputError
from tbsearch.reporting.tables import run_tables
from tbsearch.search.sampling import unreached_warnings
from tbsearch.spaces.configuration import configure
from tests.helpers import POOLED, QUICK, make_cohort, read_rows, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = [f"feature {letter}" for letter in "abcdefgh"]


def embeddings_of(manifest, seed=0, effect=1.0):
    """The audio has no signal, and the first two features have it all."""
    rows = read_rows(manifest)
    values = np.random.default_rng(seed).normal(5, 1, (len(rows), len(NAMES)))
    values[:, :2] += effect * rows["label"].astype(int).to_numpy()[:, None]
    return rows[["path"]].join(pd.DataFrame(values, columns=NAMES)).iloc[::-1]


@pytest.fixture(scope="module")
def study(tmp_path_factory, cluster):
    home = tmp_path_factory.mktemp("embeddings")
    manifest = make_cohort(home, patients=60, coughs=2, effect=0, seconds=0.2)
    embeddings_of(manifest).to_parquet(home / "good.parquet")
    embeddings_of(manifest, 1, 0).to_csv(home / "noise.csv", index=False)
    views = {"one_of": [POOLED, {"kind": "precomputed"}]}
    space = write_space(
        home / "space.yaml",
        portfolio={"model": {"name": "ridge", "kernel": {"choice": ["linear", "rbf"]}}}
        | {"features": views, "train": {"scale": "standard", "per_patient": True}},
        protocol={"select": "ensemble", "final": True},
    )
    files = {"data.embeddings": f"{home}/good.parquet,{home}/noise.csv"}
    return tbsearch.run(space, manifest, out=home / "run", **files, **QUICK)


@pytest.fixture(scope="module")
def strangers(tmp_path_factory):
    home = tmp_path_factory.mktemp("strangers")
    manifest = make_cohort(home, seed=7, patients=40, coughs=2, effect=0, seconds=0.2)
    return manifest, embeddings_of(manifest, 2), embeddings_of(manifest, 3, 0)


def predicted(study, strangers, good=None, **keys):
    manifest, own, noise = strangers
    (own if good is None else good).to_csv("good.csv", index=False)
    noise.to_csv("noise.csv", index=False)
    keys = {"data.embeddings": "good.csv,noise.csv", "same_ids": False} | keys
    return tbsearch.predict(study.path, manifest, **keys)


def test_a_budget_that_ends_before_a_file_is_warned_of():
    space = configure("auto", {"data.embeddings": "a.npy,b.npy"}).space
    assert not unreached_warnings(space, None) and not unreached_warnings(space, 30)
    assert (
        "no trial for ridge on b. That takes search.trials=30" in unreached_warnings(space, 27)[0]
    )


def test_predict_passes_over_a_column_that_only_the_studys_manifest_had(study, strangers):
    plain = predicted(study, strangers).table
    assert predicted(study, strangers, strangers[1].assign(ward=3)).table.equals(plain)


def test_auto_gets_one_view_for_each_file():
    plain = configure("auto", {}).space.portfolio
    added = configure("auto", {"data.embeddings": "a.npy,b.npy"}).space.portfolio
    assert [point.params for point in added[: len(plain)]] == [point.params for point in plain]
    assert [point.params["features.source"] for point in added[len(plain) :]] == list("aabb")


@pytest.mark.parametrize(
    ("space", "keys", "message"),
    [
        ("logistic", {"data.embeddings": "a.npy"}, "no branch of this search reads a"),
        ("auto", {"features.kind": "precomputed"}, "needs a file"),
        ("auto", {"data.embeddings": "hear.npy", "features.source": "here"}, "Did you mean hear"),
        ("logistic", {"features.source": "a"}, "applies only to features.kind=precomputed"),
        (
            "auto",
            {"data.embeddings": "a.npy", "features.kind": "precomputed", "augment.speed": True},
            "augment.speed works on audio",
        ),
    ],
)
def test_a_key_without_effect_is_refused(space, keys, message):
    with pytest.raises(InputError, match=message):
        configure(space, keys)


def test_any_space_can_ask_and_gets_what_scikit_learn_would(search, cohort):
    table = embeddings_of(cohort)
    table.to_csv("e.csv", index=False)
    keys = {"data.embeddings": "e.csv", "features.kind": "precomputed", "folds.kind": "holdout"}
    keys |= {"model.name": "sklearn.linear_model:LogisticRegression", "train.scale": "none"}
    keys |= {"train.weighted": False, "protocol.refit": True}
    result = search(write_space(model={"name": "naive_bayes"}, features=POOLED), keys)
    rows, scores = read_rows(cohort).merge(table), result.predictions.set_index("patient")["score"]
    tested = rows["patient"].isin(scores.index)
    model = LogisticRegression().fit(rows[~tested][NAMES], rows[~tested]["label"])
    own = rows[tested].assign(score=model.predict_proba(rows[tested][NAMES])[:, 1])
    np.testing.assert_allclose(
        own.groupby("patient")["score"].mean()[scores.index], scores, atol=5e-3
    )


def test_the_report_says_what_each_source_gives(study):
    assert study.metrics.loc["auc", "mean"] > 0.75
    rows = {name: float(auc.split()[0]) for name, auc, _ in run_tables(study)["sources"].rows}
    assert next(iter(rows)) == "Your embeddings good" and rows["Your embeddings good"] > 0.75
    assert max(rows["Your embeddings noise"], rows["Hand-made features of the audio"]) < 0.7


def test_predict_and_mlflow_score_strangers_alike(study, strangers):
    manifest, good, noise = strangers
    table = predicted(study, strangers).table
    rows = read_rows(manifest)
    labels = rows.groupby("patient")["label"].first()[table["patient"]]
    assert roc_auc_score(labels, table["score"]) > 0.75
    assert table["warning"].str.contains("embeddings").mean() < 0.1
    vectors = {
        n: list(t[NAMES].sort_index().to_numpy()) for n, t in [("good", good), ("noise", noise)]
    }
    model = mlflow.pyfunc.load_model(str(study.folder.model("final")))
    scores = model.predict(rows[["path", "patient"]].assign(**vectors))["score"]
    np.testing.assert_allclose(scores, table["score"], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (None, {"data.embeddings": None}, "add data.embeddings=good=FILE"),
        (None, {"data.embeddings": "noise.csv"}, "reads the embeddings good"),
        (None, {"segment": "energy"}, "have no embeddings"),
        (lambda t: t.drop(columns=NAMES[-1]), {}, "have 7 features, and the study's had 8"),
        (lambda t: t[["path", *NAMES[::-1]]], {}, "is called feature_h, and the study's was"),
    ],
)
def test_predict_asks_for_the_same_embeddings(study, strangers, change, keys, message):
    with pytest.raises(InputError, match=message):
        predicted(study, strangers, change and change(strangers[1]), **keys)


@pytest.mark.parametrize("factor", [0.1, 3])
def test_embeddings_on_another_scale_are_warned_of(study, strangers, factor):
    scaled = strangers[1].set_index("path").mul(factor).reset_index()
    warnings = predicted(study, strangers, scaled).table["warning"]
    assert warnings.str.contains("embeddings good are outside the study's range").all()


def test_the_exported_file_takes_them_as_an_input(study):
    exported = tbsearch.export(study.path, "model.onnx", fold=0)
    assert exported.largest_difference < 1e-3 and "cannot compute" in " ".join(exported.warnings)
    assert "| `Embeddings_good` | float32, clips x 8 |" in exported.card.read_text()
    session = onnxruntime.InferenceSession("model.onnx")
    inputs = {each.name: np.full((1, 8), 5, np.float32) for each in session.get_inputs()}
    audio = np.random.default_rng(0).normal(0, 0.1, (1, 4000)) * np.exp(-np.arange(4000) / 500)
    inputs |= {"audio": audio.astype(np.float32), "lengths": np.array([4000])}
    assert session.run(["decision"], inputs)[0] in (0, 1)
    inputs["Embeddings_good"][0, 3] = np.inf
    assert session.run(["decision"], inputs)[0] == -1


def test_a_run_notices_that_its_embeddings_have_changed(study):
    home = study.path.parent
    pd.read_parquet(home / "good.parquet").to_csv("moved.csv", index=False)
    files = {"good": "moved.csv", "noise": home / "noise.csv"}
    assert tbsearch.resume(study.path, **{"data.embeddings": files}).path == study.path
    pd.read_csv("moved.csv").assign(**{NAMES[3]: 0.5}).to_csv("moved.csv", index=False)
    with pytest.raises(InputError, match="The embeddings good changed"):
        tbsearch.resume(study.path, **{"data.embeddings": files})
