import os
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest
from mlflow import MlflowClient

import tbsearch
from tbsearch.cli.main import main
from tbsearch.results import mirror
from tbsearch.results.folder import RunFolder
from tbsearch.results.mlflow_store import open_client, sqlite_file, sqlite_uri
from tbsearch.results.tracking import store_of, tracking_uri
from tests.helpers import POOLED, write_space


def test_a_store_under_an_odd_name_survives_a_move_and_a_deleted_experiment(search, monkeypatch):
    top = Path.cwd()
    (first := top / "my%20study? #1").mkdir()
    monkeypatch.chdir(first)
    result = search(write_space(model={"name": "logistic"}, features=POOLED), {"out": "run"})
    mirror.Mirror(result.folder, store_of(result.folder)).sync(last=True)
    assert [path.parent for path in top.rglob("mlflow.db")] == [first]

    mirror.Mirror(result.folder, sqlite_uri(Path("run/../mlflow.db")))  # Another path is no move.
    monkeypatch.chdir(top)
    second = Path(shutil.move(first, top / "fetched%2F"))
    folder = RunFolder(second / "run")
    assert sqlite_file(store_of(folder)) == second / "mlflow.db"
    mirror.Mirror(folder, store_of(folder)).sync(last=True)
    client = MlflowClient(store_of(folder))
    experiment = client.get_experiment_by_name("tbsearch-2").experiment_id
    (parent,) = client.search_runs([experiment], "tags.`tbsearch.configuration` = 'parent'")
    assert {"results.json", "models"} <= {a.path for a in client.list_artifacts(parent.info.run_id)}

    client.delete_experiment(experiment)
    mirror.Mirror(folder, store_of(folder)).sync(last=False)
    names = {each.name for each in client.search_experiments()}
    assert names == {"Default", "tbsearch", "tbsearch-3"}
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


OPTUNAS_TABLES = """
create table studies (study_id integer);
create table alembic_version (version_num text);
insert into alembic_version values ('v3.2.0.a');
"""


def store_of_another_mlflow(revision):
    """Make `mlflow.db` as a release with this schema has it: without one of today's tables."""
    open_client(tracking_uri())
    with closing(sqlite3.connect("mlflow.db")) as store, store:
        store.execute("UPDATE alembic_version SET version_num = ?", [revision])
        store.execute("DROP TABLE assessments")
    return Path("mlflow.db").read_bytes()


def test_a_run_leaves_the_store_of_an_older_mlflow_alone_and_says_what_to_do(search, monkeypatch):
    before = store_of_another_mlflow("0584bdc529eb")  # The schema of MLflow 2.22.
    space = write_space(model={"name": "logistic"}, features=POOLED)
    with pytest.warns(UserWarning, match="older than.*left alone.*mlflow db upgrade sqlite:///"):
        result = search(space, {"mlflow.enabled": True})
    assert Path("mlflow.db").read_bytes() == before
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := sqlite_uri(Path("other.db")))
    tbsearch.resume(result.path)
    assert MlflowClient(uri).get_experiment_by_name("tbsearch")


@pytest.mark.parametrize(("revision", "age"), [("0584bdc529eb", "older"), ("f" * 12, "newer")])
def test_the_ui_leaves_the_store_of_another_mlflow_alone(revision, age, capsys):
    before = store_of_another_mlflow(revision)
    assert main(["ui", "port=5999"]) == 2 and f"that is {age} than" in capsys.readouterr().err
    assert Path("mlflow.db").read_bytes() == before


@pytest.mark.parametrize(
    ("script", "kept", "cause"),
    [
        (OPTUNAS_TABLES, None, "another program's database"),
        ("create table runs (id integer)", None, "another program's database"),
        ("create table patients (id integer)", None, "another program's database"),
        (OPTUNAS_TABLES, 5000, "damaged or is no database"),
        (OPTUNAS_TABLES, 10, "damaged or is no database"),
    ],
)
def test_a_file_that_is_no_store_is_called_what_it_is_and_left_alone(script, kept, cause, capsys):
    with closing(sqlite3.connect("mlflow.db")) as database:
        database.executescript(script)
    Path("mlflow.db").write_bytes(before := Path("mlflow.db").read_bytes()[:kept])
    assert main(["ui", "port=5999"]) == 2 and cause in capsys.readouterr().err
    assert Path("mlflow.db").read_bytes() == before
