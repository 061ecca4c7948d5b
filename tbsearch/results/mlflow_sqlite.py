"""Writes straight to the tables of a local MLflow store.

MLflow takes seconds to load and to create a store, and 20 ms for each run, which is more than a
search of cheap trials spends on training. A store with any other schema is left to its client.
"""

import shutil
import sqlite3
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from urllib.request import url2pathname

import numpy as np
from filelock import FileLock

from tbsearch.data.cache import open_cache
from tbsearch.errors import InputError
from tbsearch.files import digest, write_atomically
from tbsearch.results.mlflow_client import Metric, MlflowWriter
from tbsearch.results.mlflow_store import follow_move, sqlite_file
from tbsearch.settings import CacheSettings

SCHEMA = "f4a9b2c7d1e6"
"""The revision of MLflow's schema that the statements here were tested on."""
_SECONDS_TO_WAIT_FOR_LOCK = 20


def open_writer(uri: str, cache: CacheSettings) -> MlflowWriter:
    """Return the fastest writer that suits a store, after creating the store if it is new."""
    if (file := sqlite_file(uri)) is None:
        return MlflowWriter(uri)
    # Two searches that create the same new database at once would corrupt its schema.
    with FileLock(f"{file}.lock"):
        if not file.exists():
            _create(file, uri, cache)
        if _schema(file) == SCHEMA:
            writer: MlflowWriter = SqliteWriter(uri, file)
        else:
            (writer := MlflowWriter(uri)).experiment("Default")  # This sets up an empty file.
        follow_move(file)
    return writer


def _create(file: Path, uri: str, settings: CacheSettings) -> None:
    """Have MLflow create a store, or copy the empty one that it created before."""
    key, cache = digest(metadata.version("mlflow")), None
    with suppress(InputError):  # A run from another machine may name a cache that cannot be made.
        cache = open_cache(settings)
    if cache and (empty := cache.get("mlflow", key)):
        write_atomically(file, empty["content"].tobytes())
        with closing(sqlite3.connect(file)) as store, store:
            default = str(file.absolute().parent / "mlruns" / "0")
            store.execute("UPDATE experiments SET artifact_location = ?", [default])
        return
    MlflowWriter(uri).experiment("Default")
    if cache:
        cache.put("mlflow", key, {"content": np.frombuffer(file.read_bytes(), np.uint8)})


def _schema(file: Path) -> str | None:
    with closing(sqlite3.connect(file, timeout=_SECONDS_TO_WAIT_FOR_LOCK)) as store:
        if store.execute("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'").fetchone():
            return str(store.execute("SELECT max(version_num) FROM alembic_version").fetchone()[0])
    return None


class SqliteWriter(MlflowWriter):
    """Leaves the same rows as `MlflowWriter`. Write only within `transaction`."""

    def __init__(self, uri: str, file: Path) -> None:
        super().__init__(uri)
        self.store = sqlite3.connect(file, timeout=_SECONDS_TO_WAIT_FOR_LOCK, isolation_level=None)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.store.execute("BEGIN IMMEDIATE")
        with self.store:
            yield

    def experiment(self, name: str) -> tuple[str, str] | None:
        found = self.store.execute(
            "SELECT experiment_id, lifecycle_stage FROM experiments "
            "WHERE name = ? AND workspace = 'default'",
            [name],
        ).fetchone()
        return (str(found[0]), found[1]) if found else None

    def create_experiment(self, name: str, artifacts: str | None) -> str:
        added = self.store.execute(
            "INSERT INTO experiments "
            "(name, artifact_location, lifecycle_stage, creation_time, last_update_time) "
            "VALUES (:name, :artifacts, 'active', :now, :now)",
            {"name": name, "artifacts": artifacts, "now": int(1000 * time.time())},
        )
        return str(added.lastrowid)

    def tag_experiment(self, experiment: str, name: str, value: str) -> None:
        self.store.execute(
            "REPLACE INTO experiment_tags (key, value, experiment_id) VALUES (?, ?, ?)",
            [name, value, experiment],
        )

    def runs(self, experiment: str, tag: str, value: str) -> dict[str, dict[str, str]]:
        found: dict[str, dict[str, str]] = {}
        for run, name, text in self.store.execute(
            "SELECT run_uuid, key, value FROM tags JOIN runs USING (run_uuid) "
            "WHERE experiment_id = ? AND lifecycle_stage = 'active' "
            "AND run_uuid IN (SELECT run_uuid FROM tags WHERE key = ? AND value = ?)",
            [experiment, tag, value],
        ):
            found.setdefault(run, {})[name] = text
        return found

    def create_run(self, experiment: str, name: str, started: int, tags: dict[str, str]) -> str:
        run = uuid.uuid4().hex
        self.store.execute(
            "INSERT INTO runs (run_uuid, name, source_type, source_name, entry_point_name, "
            "user_id, status, start_time, source_version, lifecycle_stage, artifact_uri, "
            "experiment_id) "
            "SELECT :run, :name, 'UNKNOWN', '', '', 'unknown', 'RUNNING', :started, '', 'active', "
            "rtrim(artifact_location, '/') || '/' || :run || '/artifacts', experiment_id "
            "FROM experiments WHERE experiment_id = :experiment",
            {"run": run, "name": name, "started": started, "experiment": experiment},
        )
        self.log(run, [], {}, tags | {"mlflow.runName": name})
        return run

    def log(
        self,
        run: str,
        metrics: Iterable[Metric],
        params: Mapping[str, str],
        tags: Mapping[str, str],
    ) -> None:
        rows, many = [(*metric, run) for metric in metrics], self.store.executemany
        values = "(key, value, timestamp, step, run_uuid, is_nan) VALUES (?, ?, ?, ?, ?, 0)"
        many(f"INSERT OR IGNORE INTO metrics {values}", rows)
        many(
            f"INSERT INTO latest_metrics {values} ON CONFLICT (key, run_uuid) "
            "DO UPDATE "
            "SET (step, timestamp, value) = (excluded.step, excluded.timestamp, excluded.value) "
            "WHERE (step, timestamp, value) < (excluded.step, excluded.timestamp, excluded.value)",
            rows,
        )
        pairs = "(key, value, run_uuid) VALUES (?, ?, ?)"
        many(f"INSERT OR IGNORE INTO params {pairs}", [(*pair, run) for pair in params.items()])
        many(f"REPLACE INTO tags {pairs}", [(*pair, run) for pair in tags.items()])

    def delete_tag(self, run: str, name: str) -> None:
        self.store.execute("DELETE FROM tags WHERE run_uuid = ? AND key = ?", [run, name])

    def set_status(self, run: str, status: str, ended: int) -> None:
        self.store.execute(
            "UPDATE runs SET status = ?, end_time = coalesce(?, end_time) WHERE run_uuid = ?",
            [status, None if status == "RUNNING" else ended, run],
        )

    def upload(self, run: str, path: Path) -> None:
        query = "SELECT artifact_uri FROM runs WHERE run_uuid = ?"
        (location,) = self.store.execute(query, [run]).fetchone()
        if not location.startswith("file:///"):
            return super().upload(run, path)
        target = Path(url2pathname(location.removeprefix("file://")), path.name)
        target.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            shutil.copytree(path, target, dirs_exist_ok=True)
        else:
            shutil.copyfile(path, target)
