"""One ensemble of two branches, with failures, an extension and an audit, as a reader meets it."""

import re
import socket
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import tbsearch
from tbsearch.results.journal import Journal
from tbsearch.results.mirror import Mirror
from tests.browser import look_at_report, new_page
from tests.helpers import COMMAND, POOLED, SMALL_FEATURES, make_cohort, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SPACE = {
    "portfolio": {
        # There are fewer training clips than 500, so that trial fails.
        "model": {"name": "knn", "n_neighbors": {"choice": [5, 9, 500]}},
        "features": POOLED,
    },
    "model": {"name": "tcn", "width": {"low": 2, "high": 30}, "depth": 2},
    "features": SMALL_FEATURES,
    "train": {"epochs": 3, "lr": 0.05, "keep_epoch": "last", "scale": "standard"},
    "search": {"sampler": "tpe", "trials": 5, "startup": 1, "scheduler": "none", "parallel": 1},
    "folds": {"outer": 2, "inner": 2},
    "protocol": {"select": "ensemble", "final": True, "bootstrap": 100},
}


@pytest.fixture(scope="module")
def run(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("browsed")
    manifest = make_cohort(folder, patients=60, coughs=1, effect=2, seconds=0.2)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        tbsearch.run(write_space(**SPACE), manifest, out="my *run*")
        return tbsearch.resume("my *run*", **{"search.trials": 6})


@pytest.fixture(scope="module")
def uri(run):
    return f"sqlite:///{run.path.parent}/mlflow.db"


def logged(uri, role):
    client = MlflowClient(uri)
    experiment = client.get_experiment_by_name("tbsearch").experiment_id
    return client.search_runs([experiment], f"tags.role = '{role}'")


def test_each_configuration_has_its_own_name_and_only_its_own_figures(run, uri):
    children = logged(uri, "configuration")
    names = [child.info.run_name for child in children]
    assert len(set(names)) == len(names) and any("-fold1" in name for name in names)
    assert len({frozenset(child.data.params) for child in children}) == 1
    assert {child.data.params["model.n_neighbors"] for child in children} == {
        "5",
        "9",
        "500",
        "n/a",
    }

    journal, fell = Journal(run.folder.journal), 0
    assert min(len(winner.all_members) for winner in run.folder.read_winners()) > 1
    for child in children:
        tags, metrics = child.data.tags, child.data.metrics
        assert "winner" not in tags and not any(name.startswith("test_") for name in metrics)
        assert ("member_of_folds" in tags) == ("weight_fold0" in tags or "weight_fold1" in tags)
        folds = [n for n in (0, 1) if tags.get(f"status_fold{n}") == "complete"]
        trials = [journal.folds[n][int(tags[f"trial_fold{n}"])] for n in folds]
        for trial in trials:
            scores = [epoch.score for epoch in trial.curve]
            assert metrics[f"best_dev_auc_fold{trial.fold}"] == max(scores)
            assert metrics[f"kept_dev_auc_fold{trial.fold}"] == scores[-1]
            fell += scores[-1] < max(scores)
        expected = np.mean([trial.best.score for trial in trials]) if trials else None
        assert metrics.get("dev_auc") == pytest.approx(expected, abs=1e-4)
    assert fell


def test_the_ui_opens_on_the_searches_and_leads_to_a_folds_trials(run):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    words = [*COMMAND, "ui", f"port={port}"]
    with subprocess.Popen(words, cwd=run.path.parent, stdout=subprocess.PIPE, text=True) as server:
        try:
            with new_page() as page:
                page.set_viewport_size({"width": 1440, "height": 900})
                page.goto(re.search(r"http\S+", server.stdout.readline())[0])
                page.get_by_text("1 matching run").wait_for()
                auc = run.metrics.loc["auc"]
                for figure in auc[["mean", "ci_low", "ci_high"]]:
                    page.get_by_role("gridcell", name=f"{figure:g}"[:5]).first.wait_for()
                page.get_by_role("link", name="my *run* (synthetic)").click()
                page.get_by_text(f"Test AUC {auc['mean']:.3f}").wait_for()
                page.get_by_text(str(run.path)).last.wait_for()
                page.get_by_text("Winner of fold 1, with test AUC").wait_for(state="attached")
                link = page.get_by_role("link", name="fold1", exact=True)
                page.goto(link.evaluate("link => link.href"))
                page.get_by_text("6 matching runs").wait_for()
                page.get_by_role("columnheader", name="kept_dev_auc_fold1").first.wait_for()
        finally:
            server.terminate()


def test_a_description_that_a_user_has_written_stays(run, uri):
    (search,) = logged(uri, "search")
    assert f"{run.metrics.loc['auc', 'mean']:.3f}" in search.data.tags["mlflow.note.content"]
    MlflowClient(uri).set_tag(search.info.run_id, "mlflow.note.content", "For the paper")
    Mirror(run.folder, uri).sync(last=True)
    assert logged(uri, "search")[0].data.tags["mlflow.note.content"] == "For the paper"


def test_a_figure_that_no_longer_holds_is_blanked(run, uri):
    client, child = MlflowClient(uri), logged(uri, "configuration")[0].info.run_id
    client.log_metric(child, "test_auc_fold0", 0.9)  # As if it had won before the extension.
    Mirror(run.folder, uri).sync(last=True)
    assert np.isnan(client.get_run(child).data.metrics["test_auc_fold0"])


def test_the_report_says_what_predict_will_do(run):
    seen = look_at_report(run.folder.report)
    positives = run.predictions.query("label == 1")
    missed = f"missed {(positives['decision'] == 0).sum()} of {len(positives)} positive patients"
    cards = f"at threshold=eer, mean of folds\n{run.metrics.loc['sensitivity', 'mean']:.0%}"
    assert missed in seen["text"] and cards in seen["text"] and "trials failed" in seen["text"]


def test_a_real_search_finds_the_choice_that_matters_and_none_where_none_does(search):
    """The lower C lets a lasso keep no feature."""
    space = write_space(
        model={"name": "logistic", "l1_ratio": 1.0, "C": {"choice": [0.001, 1]}},
        features=POOLED | {"size": {"choice": [12, 13]}},
        train={"scale": "standard"},
    )
    result = search(space, {"report.enabled": True})
    verdicts = result.choices.set_index(["key", "value"])["verdict"]
    assert verdicts["model.C"].to_dict() == {"0.001": "worse", "1.0": "better"}
    assert set(verdicts["features.size"]) == {"could be chance"}
    written = pd.read_csv(result.folder.exports / "choices.csv")
    np.testing.assert_allclose(written["gain"], result.choices["gain"], atol=1e-6)
    assert written["key"].tolist() == result.choices["key"].tolist()

    nothing = make_cohort(Path.cwd(), patients=80, coughs=1, effect=0, seconds=0.2)
    report = search(space, {"report.enabled": True}, nothing).folder.report
    assert "No choice can be told from noise" in report.read_text()
