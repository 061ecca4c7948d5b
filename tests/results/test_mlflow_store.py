import os
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from mlflow import MlflowClient

from tbsearch.results import mirror, mlflow_sqlite
from tbsearch.results.folder import RunFolder
from tbsearch.results.mlflow_client import MlflowWriter
from tbsearch.results.mlflow_store import follow_move, sqlite_file, sqlite_uri
from tbsearch.results.tracking import store_of, tracking_uri
from tests.helpers import POOLED, SMALL_FEATURES, write_space


def test_a_store_under_an_odd_name_survives_a_move_and_a_deleted_experiment(search, monkeypatch):
    top = Path.cwd()
    (first := top / "my%20study? #1").mkdir()
    monkeypatch.chdir(first)
    result = search(write_space(model={"name": "logistic"}, features=POOLED), {"out": "run"})
    mirror.Mirror(result.folder, store_of(result.folder)).sync(last=True)
    assert [path.parent for path in top.rglob("mlflow.db")] == [first]

    monkeypatch.chdir(top)
    second = Path(shutil.move(first, top / "fetched%2F"))
    folder = RunFolder(second / "run")
    assert sqlite_file(store_of(folder)) == second / "mlflow.db"
    follow_move(second / "mlflow.db")
    client = MlflowClient(store_of(folder))
    experiment = client.get_experiment_by_name("tbsearch").experiment_id
    (parent,) = client.search_runs([experiment], "tags.`tbsearch.configuration` = 'parent'")
    assert {"results.json", "models"} <= {a.path for a in client.list_artifacts(parent.info.run_id)}

    client.delete_experiment(experiment)
    mirror.Mirror(folder, store_of(folder)).sync(last=False)
    assert {each.name for each in client.search_experiments()} == {"Default", "tbsearch-2"}
    assert not first.exists() and sqlite_file(tracking_uri()) == top / "mlflow.db"


def test_a_large_upload_gets_its_time_and_keeps_the_driver_waiting(monkeypatch, capsys):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "10")
    monkeypatch.setattr(mirror, "_SECONDS_BETWEEN_SYNCS", 0.001)
    with Path("weights").open("wb") as file:
        file.truncate(500_000_000)
    with mirror._uploading(Path("weights")):
        assert int(os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"]) > 1000
        deadline = time.monotonic() + 60
        while "uploading weights" not in capsys.readouterr().out:
            assert time.monotonic() < deadline
    assert os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"] == "10"


def test_writing_to_sqlite_directly_leaves_the_rows_that_mlflows_client_leaves(search, monkeypatch):
    model = {"name": "bilstm", "width": {"choice": [2, 3]}}
    space = write_space(model=model, features=SMALL_FEATURES, train={"epochs": 3, "lr": 0.01})
    folder, stores = search(space, {"folds.outer": 2, "folds.inner": 2}).folder, []
    for name, kind in (("direct", mlflow_sqlite.SqliteWriter), ("client", MlflowWriter)):
        Path(name).mkdir()
        for last in (False, True, True):
            copier = mirror.Mirror(folder, sqlite_uri(Path(name, "mlflow.db")))
            copier.sync(last)
        assert type(copier.writer) is kind
        stores.append(contents(Path(name)))
        monkeypatch.setattr(mlflow_sqlite, "SCHEMA", "another")
    assert stores[0] == stores[1] and sum("latest_metrics" in row for row in stores[0]) > 20


def contents(home):
    """Every row and artifact of a store, with run names for ids and without creation times."""
    with closing(sqlite3.connect(home / "mlflow.db")) as store:
        store.execute("UPDATE experiments SET creation_time = 0, last_update_time = 0")
        names = store.execute("SELECT run_uuid, name FROM runs").fetchall()
        rows = [row for row in store.iterdump() if row.startswith("INSERT")]
    text = "\0".join([*rows, *(str(file.absolute()) for file in home.glob("mlartifacts/**/*"))])
    for run, name in [*names, (str(home.absolute()), "")]:
        text = text.replace(run, name)
    return sorted(row for row in text.split("\0") if "'Default'" not in row)
