"""Copies a run folder into MLflow, and follows it until standard input closes.

The mirror keeps no state: runs are found again by their tags, and MLflow ignores a metric that
it already has. So it can catch up at any time without logging anything twice.
"""

import math
import os
import sys
import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path

from filelock import FileLock
from mlflow.entities import Metric, Param, Run, RunTag

from tbsearch.base.files import digest
from tbsearch.base.machine import collect_garbage_seldom
from tbsearch.errors import InputError
from tbsearch.protocol.trials import Trial
from tbsearch.protocol.winners import Winner
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.mirror_entries import (
    REVOCABLE_METRICS,
    REVOCABLE_TAG_PREFIXES,
    MlflowRun,
    audit_entry,
    child_entry,
    child_names,
    parent_entry,
)
from tbsearch.results.mirror_views import RUN_TAG, description, saved_views
from tbsearch.results.mlflow_store import artifacts_uri, is_stale, open_client, sqlite_file
from tbsearch.results.summary import Summary
from tbsearch.results.tracking import STORE_REFUSED, VIEW_PREFIX, tracking_uri

_SECONDS_BETWEEN_SYNCS = 10
_NICENESS = 10
"""On few cores, the search comes first. The mirror catches up whenever that has to wait."""
_TIMEOUT = "MLFLOW_HTTP_REQUEST_TIMEOUT"
_SECONDS_TO_STORE = 60
_SLOWEST_BYTES_PER_SECOND = 50_000
_CONFIGURATION_TAG = "tbsearch.configuration"
_DESCRIPTION_TAG = "mlflow.note.content"
_DIGEST_TAG = "tbsearch.description"
"""A digest of the description that we wrote, which shows whether a user has edited it since."""
_MODELS_TAG = "tbsearch.models"


class Mirror:
    """Logs a run folder to MLflow as a parent run, with a child per configuration and audit."""

    def __init__(self, folder: RunFolder, uri: str) -> None:
        self.folder = folder
        self.config = folder.read_config()
        self.journal = Journal(folder.journal)
        self.client = open_client(uri)
        self.experiment = self._open_experiment(sqlite_file(uri))
        self.sent: dict[str, MlflowRun] = defaultdict(MlflowRun)
        self.views: dict[str, str] = {}
        self.run_ids: dict[str, str] = {}
        self.uploaded = ""
        self._keys: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self._described: dict[str, object] = {}
        self.filter = f"tags.`{RUN_TAG}` = '{self.config.id}'"
        for run in self._logged_runs():
            tags = run.data.tags
            self.run_ids[key := tags[_CONFIGURATION_TAG]] = run.info.run_id
            self.sent[key].name = run.info.run_name
            self.sent[key].tags = {
                n: v for n, v in tags.items() if n.startswith(REVOCABLE_TAG_PREFIXES)
            }
            self.uploaded = tags.get(_MODELS_TAG, self.uploaded)

    def sync(self, last: bool) -> None:
        """Log what is new. If `last`, also close the runs and attach a finished run's files."""
        self.journal.refresh()
        self.config = self.folder.read_config()
        results = Summary.read(self.folder.results) if self.folder.finished else None
        parent = parent_entry(self.folder.path, self.config, results)
        children = dict(self._children(results))
        for audit in self.folder.read_audits():
            children[f"audit-{audit.kind}"] = audit_entry(audit, self.config.started)
        self._send("parent", parent, status=None if results else "RUNNING")
        for key, entry in children.items():
            stopped = last and entry.status == "RUNNING"
            self._send(key, entry, "KILLED" if stopped else entry.status)
        if last and results:
            self._revoke_metrics()
        self._save_views()
        self._describe(results)
        if last:
            if results:
                self._attach_files()
            self._send("parent", parent, "FINISHED" if results else "KILLED")

    def _logged_runs(self) -> Iterator[Run]:
        page = self.client.search_runs([self.experiment], self.filter)
        yield from page
        while page.token:
            page = self.client.search_runs([self.experiment], self.filter, page_token=page.token)
            yield from page

    def _children(self, results: Summary | None) -> Iterator[tuple[str, MlflowRun]]:
        """Yield the key and the content of each configuration that may have changed."""
        winners = self._winners()
        won = {(w.outer_fold, member.trial) for w in winners for member in w.all_members}
        groups: dict[str, list[Trial]] = defaultdict(list)
        screened: dict[tuple[int, int | None], list[Trial]] = defaultdict(list)
        for trial in self.journal.trials:
            if trial.screened:
                screened[trial.fold, trial.step].append(trial)
            elif trial.curve or trial.status != "running":
                if trial.name not in self._keys:
                    self._keys[trial.name] = digest(trial.params)
                groups[self._keys[trial.name]].append(trial)
        self._names = child_names(groups, self.config)
        for key, trials in groups.items():
            name = self._names[key]
            progress = name, [(trial.status, len(trial.curve)) for trial in trials]
            open_ended = any(t.status == "running" or (t.fold, t.number) in won for t in trials)
            if open_ended or progress != self._described.get(key):
                self._described[key] = None if open_ended else progress
                yield key, child_entry(name, trials, screened, winners, results, self.config)

    def _revoke_metrics(self) -> None:
        """Blank the figures that an extension or a failure has taken from a configuration."""
        for run in self._logged_runs():
            key = run.data.tags[_CONFIGURATION_TAG]
            if key not in self._names:
                continue
            logged = {name for name, value in run.data.metrics.items() if not math.isnan(value)}
            untrue = logged - {name for name, *_ in self.sent[key].metrics}
            for name in filter(REVOCABLE_METRICS.fullmatch, untrue):
                step = len(self.config.extensions)
                self.client.log_metric(run.info.run_id, name, math.nan, step=step)

    def _winners(self) -> list[Winner]:
        if not self.folder.winners.exists():
            return []
        return list(self.folder.read_all_winners().values())

    def _save_views(self) -> None:
        children = [entry for key, entry in self.sent.items() if key != "parent"]
        for name, view in saved_views(self.config, sorted(self.journal.folds), children).items():
            if self.views.get(name) != view:
                self.client.set_experiment_tag(self.experiment, VIEW_PREFIX + name, view)
                self.views[name] = view

    def _describe(self, results: Summary | None) -> None:
        """Write the search's description, unless a user has written their own."""
        names = {trial: self._names[key] for trial, key in self._keys.items()}
        folds = sorted(self.journal.folds)
        text = description(
            self.folder, self.config, self.experiment, folds, self._winners(), names, results
        )
        tags = self.client.get_run(self.run_ids["parent"]).data.tags
        written = tags.get(_DESCRIPTION_TAG, "")
        is_ours = not written or digest(written) == tags.get(_DIGEST_TAG)
        if is_ours and written != text:
            new = [RunTag(_DESCRIPTION_TAG, text), RunTag(_DIGEST_TAG, digest(text))]
            self.client.log_batch(self.run_ids["parent"], tags=new)

    def _open_experiment(self, database: Path | None) -> str:
        name = self.config.parsed_settings.mlflow.experiment
        # MLflow lets nobody use the name of a deleted experiment, or relocate one's artifacts.
        for each in chain([name], (f"{name}-{number}" for number in count(2))):
            if (found := self.client.get_experiment_by_name(each)) is None:
                break
            if found.lifecycle_stage != "deleted" and not is_stale(found, database):
                return str(found.experiment_id)
        # Without it, the UI opens on its pages for language models.
        tags = {"mlflow.experimentKind": "custom_model_development"}
        return str(self.client.create_experiment(each, database and artifacts_uri(database), tags))

    def _send(self, key: str, entry: MlflowRun, status: str | None) -> None:
        """Log what `entry` has beyond what was sent before."""
        sent = self.sent[key]
        client = self.client
        if key not in self.run_ids:
            tags = entry.tags | {RUN_TAG: self.config.id, _CONFIGURATION_TAG: key}
            tags |= {} if key == "parent" else {"mlflow.parentRunId": self.run_ids["parent"]}
            run = client.create_run(
                self.experiment, _ms(entry.started), _shortened(tags.items()), entry.name
            )
            self.run_ids[key] = run.info.run_id
            sent.name = entry.name
            sent.tags = entry.tags
            sent.status = "RUNNING"
        run_id = self.run_ids[key]
        # Its name grows when another fold takes its number. A name that a user gave it stays.
        if entry.name.startswith(f"{sent.name.partition(' ')[0]}-"):
            client.update_run(run_id, name=entry.name)
        metrics = [Metric(n, v, _ms(t), step) for n, v, t, step in entry.metrics - sent.metrics]
        params = [Param(n, v[:6000]) for n, v in entry.params.items() - sent.params.items()]
        changed = _shortened(entry.tags.items() - sent.tags.items())
        for name in sent.tags.keys() - entry.tags.keys():
            if name.startswith(REVOCABLE_TAG_PREFIXES):
                client.delete_tag(run_id, name)
        if metrics or params or changed:
            client.log_batch(run_id, metrics, params, [RunTag(*tag) for tag in changed.items()])
            print(f"logged {entry.name}", flush=True)
        if status == "RUNNING" != sent.status:
            client.update_run(run_id, status)
        elif status and status != sent.status:
            client.set_terminated(run_id, status, _ms(entry.ended))
        entry.status = status or sent.status
        self.sent[key] = entry

    def _attach_files(self) -> None:
        """Upload the configuration, trials, winners, results, report and models.

        The splits and predictions are left out: they name patients, and a store may be shared.
        """
        folder = self.folder
        parent = self.run_ids["parent"]
        trials = folder.trials, folder.final_trials
        for path in (folder.config, *trials, folder.winners, folder.results, folder.report):
            if path.exists():
                with _uploading(path):
                    self.client.log_artifact(parent, str(path))
        models = folder.model(0).parent
        sealed = digest([winner.to_dict() for winner in folder.read_all_winners().values()])
        if self.uploaded != sealed:
            with _uploading(models):
                self.client.log_artifacts(parent, str(models), models.name)
            self.client.set_tag(parent, _MODELS_TAG, sealed)


@contextmanager
def _uploading(path: Path) -> Iterator[None]:
    """Allow an upload the time that its size needs, and show the driver that it goes on."""
    size = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
    usual = os.environ.get(_TIMEOUT, "120")
    done = threading.Event()
    seconds = int(usual) + _SECONDS_TO_STORE + size // _SLOWEST_BYTES_PER_SECOND

    def show_progress() -> None:
        deadline = time.monotonic() + seconds
        while not done.wait(_SECONDS_BETWEEN_SYNCS) and time.monotonic() < deadline:
            print(f"uploading {path.name}", flush=True)

    os.environ[_TIMEOUT] = str(seconds)
    threading.Thread(target=show_progress, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        os.environ[_TIMEOUT] = usual


def _shortened(tags: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Return tags cut to what MLflow takes. The end of a traceback is what matters."""
    return {name: value[-5000:] for name, value in tags}


def _ms(seconds: float) -> int:
    return int(seconds * 1000)


def follow(folder: RunFolder) -> int:
    """Sync the folder at intervals until standard input closes, and return an exit code."""
    closed = threading.Event()

    def wait_for_the_driver() -> None:
        sys.stdin.read()
        closed.set()

    threading.Thread(target=wait_for_the_driver, daemon=True).start()
    mirror = None
    while True:
        last = closed.is_set()
        try:
            mirror = mirror or Mirror(folder, tracking_uri())
            mirror.sync(last)
        except InputError as refusal:
            print(refusal)
            return STORE_REFUSED
        except Exception:
            traceback.print_exc()
            mirror = None  # A call may have half worked, so look again at what the store has.
        if last:
            print(f"processor time: {time.process_time():.2f} s")
            return 0 if mirror else 1
        closed.wait(_SECONDS_BETWEEN_SYNCS)


if __name__ == "__main__":
    collect_garbage_seldom()
    if hasattr(os, "nice"):  # Windows has none.
        os.nice(_NICENESS)
    run = RunFolder(Path(sys.argv[1]))
    with FileLock(run.logs / "mlflow.lock"):  # A killed driver's mirror may still be catching up.
        sys.exit(follow(run))
