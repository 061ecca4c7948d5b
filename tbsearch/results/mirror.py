"""Copies a run folder into MLflow, and follows it until standard input closes.

The mirror keeps no state: runs are found again by their tags, and MLflow ignores a metric that it
already has. So it can catch up at any time without logging anything twice.

This file is run as a process of its own, by `tracking.mirror_to_mlflow`. The "driver" is the
process that runs the job, and closes that input when it ends.

In MLflow, a search is a parent run. It has a child run for each configuration, which is one set of
hyperparameters in every fold that tried it, and one for each audit. An "entry" is the content that
one such run should have. An "extension" is a resumption of the search with a larger budget.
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
from tbsearch.results.mirror_views import LONGEST_TAG, RUN_TAG, description, saved_views
from tbsearch.results.mlflow_store import artifacts_uri, is_stale, open_client, sqlite_file
from tbsearch.results.summary import Summary
from tbsearch.results.tracking import STORE_REFUSED, VIEW_PREFIX, tracking_uri

_SECONDS_BETWEEN_SYNCS = 10
_NICENESS = 10
"""The mirror runs at a low priority, so that on few cores it does not slow the search."""
_TIMEOUT_VARIABLE = "MLFLOW_HTTP_REQUEST_TIMEOUT"
"""The environment variable with the seconds that MLflow's client waits for a server."""
_SECONDS_TO_STORE = 60
"""The time that a server is allowed for storing an upload, after it has received it."""
_SLOWEST_BYTES_PER_SECOND = 50_000
"""The slowest connection on which an upload should still succeed."""
_LONGEST_PARAM = 6000
"""MLflow's limit on a parameter's characters."""
_CONFIGURATION_TAG = "tbsearch.configuration"
"""The tag that holds an MLflow run's key, which tells the runs of one search apart.

A key is "parent", "audit-KIND", or the digest of a configuration.
"""
_DESCRIPTION_TAG = "mlflow.note.content"
"""The tag that MLflow's UI shows, and lets users edit, as a run's description."""
_DIGEST_TAG = "tbsearch.description"
"""A digest of the description that we wrote, which shows whether a user has edited it since."""
_MODELS_TAG = "tbsearch.models"
"""A digest of the winners whose models were last uploaded."""


class Mirror:
    """Logs a run folder to MLflow as a parent run, with a child per configuration and audit."""

    def __init__(self, folder: RunFolder, uri: str) -> None:
        self.folder = folder
        self.config = folder.read_config()
        self.journal = Journal(folder.journal)
        self.client = open_client(uri)
        self.experiment = self._open_experiment(sqlite_file(uri))
        self.sent: dict[str, MlflowRun] = defaultdict(MlflowRun)
        """What MLflow is known to have of each run, by the run's key."""
        self.views: dict[str, str] = {}
        """The saved views of MLflow's UI that have been sent, as JSON by name."""
        self.run_ids: dict[str, str] = {}
        """MLflow's id of each run, by its key."""
        self.uploaded_digest = ""
        """The value of `_MODELS_TAG` when this mirror began."""
        self._key_by_trial: dict[str, str] = {}
        self._name_by_key: dict[str, str] = {}
        self._progress_by_key: dict[str, object] = {}
        """How far each configuration had come when its entry was last built."""
        self.filter = f"tags.`{RUN_TAG}` = '{self.config.id}'"
        """MLflow's query for the runs of this search."""
        # Take over the runs of an earlier mirror. Their content is sent again, so all that is noted
        # of it is the name, which may have to change, and the tags that may have to be deleted.
        for run in self._logged_runs():
            tags = run.data.tags
            key = tags[_CONFIGURATION_TAG]
            self.run_ids[key] = run.info.run_id
            self.sent[key].name = run.info.run_name
            self.sent[key].tags = {
                name: value
                for name, value in tags.items()
                if name.startswith(REVOCABLE_TAG_PREFIXES)
            }
            if _MODELS_TAG in tags:  # Only the parent can have it.
                self.uploaded_digest = tags[_MODELS_TAG]

    def sync(self, last: bool) -> None:
        """Log what is new. If `last`, also close the runs and attach a finished run's files."""
        self.journal.refresh()
        self.config = self.folder.read_config()
        results = Summary.read(self.folder.results) if self.folder.finished else None
        parent = parent_entry(self.folder.path, self.config, results)
        children = dict(self._children(results))
        for audit in self.folder.read_audits():
            children[f"audit-{audit.kind}"] = audit_entry(audit, self.config.started)
        # A finished search's parent is marked as finished only below, once it has its files.
        self._send("parent", parent, status=None if results else "RUNNING")
        for key, entry in children.items():
            # What is still running at the last sync was stopped together with the driver.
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
        """Yield every run that MLflow has of this search."""
        page = self.client.search_runs([self.experiment], self.filter)
        yield from page
        while page.token:
            page = self.client.search_runs([self.experiment], self.filter, page_token=page.token)
            yield from page

    def _children(self, results: Summary | None) -> Iterator[tuple[str, MlflowRun]]:
        """Yield the key and the content of each configuration that may have changed."""
        winners = self._winners()
        winning_trials = {
            (winner.outer_fold, member.trial) for winner in winners for member in winner.all_members
        }
        trials_by_key: dict[str, list[Trial]] = defaultdict(list)
        # A forward search may score all candidates of a step in one batch. The losers are
        # `screened`, and get no run of their own. They are kept by fold and step.
        screened: dict[tuple[int, int | None], list[Trial]] = defaultdict(list)
        for trial in self.journal.trials:
            if trial.screened:
                screened[trial.fold, trial.step].append(trial)
            elif trial.curve or trial.status != "running":
                # A trial is shown once it has finished an epoch, or has ended.
                trials_by_key[self._key_of(trial)].append(trial)
        self._name_by_key = child_names(trials_by_key, self.config)
        for key, trials in trials_by_key.items():
            name = self._name_by_key[key]
            progress = (name, [(trial.status, len(trial.curve)) for trial in trials])
            # The entry of a running or a winning trial can change while `progress` stays the same.
            may_change = any(
                trial.status == "running" or (trial.fold, trial.number) in winning_trials
                for trial in trials
            )
            if may_change or progress != self._progress_by_key.get(key):
                # None makes sure that the entry is built once more after it stops changing.
                self._progress_by_key[key] = None if may_change else progress
                yield key, child_entry(name, trials, screened, winners, results, self.config)

    def _key_of(self, trial: Trial) -> str:
        """Return the digest of a trial's configuration, which is computed only once."""
        if trial.name not in self._key_by_trial:
            self._key_by_trial[trial.name] = digest(trial.params)
        return self._key_by_trial[trial.name]

    def _revoke_metrics(self) -> None:
        """Log NaN for each metric of a configuration that an extension or a failure made untrue.

        MLflow cannot delete a metric.
        """
        for run in self._logged_runs():
            key = run.data.tags[_CONFIGURATION_TAG]
            if key not in self._name_by_key:  # It is the parent or an audit.
                continue
            logged = {name for name, value in run.data.metrics.items() if not math.isnan(value)}
            current = {name for name, *_ in self.sent[key].metrics}
            for name in logged - current:
                if REVOCABLE_METRICS.fullmatch(name):
                    # These metrics have the number of extensions as their step, and MLflow shows
                    # the value at the highest step.
                    step = len(self.config.extensions)
                    self.client.log_metric(run.info.run_id, name, math.nan, step=step)

    def _winners(self) -> list[Winner]:
        """Return the winners in the order of the journal's folds. Empty until they are chosen."""
        if not self.folder.winners.exists():
            return []
        return list(self.folder.read_all_winners().values())

    def _save_views(self) -> None:
        """Send the saved views that have changed. MLflow keeps them as tags of the experiment."""
        children = [entry for key, entry in self.sent.items() if key != "parent"]
        for name, view in saved_views(self.config, sorted(self.journal.folds), children).items():
            if self.views.get(name) != view:
                self.client.set_experiment_tag(self.experiment, VIEW_PREFIX + name, view)
                self.views[name] = view

    def _describe(self, results: Summary | None) -> None:
        """Write the search's description, unless a user has written their own."""
        names = {trial: self._name_by_key[key] for trial, key in self._key_by_trial.items()}
        folds = sorted(self.journal.folds)
        text = description(
            self.folder, self.config, self.experiment, folds, self._winners(), names, results
        )
        tags = self.client.get_run(self.run_ids["parent"]).data.tags
        written = tags.get(_DESCRIPTION_TAG, "")
        is_ours = not written or digest(written) == tags.get(_DIGEST_TAG)
        if is_ours and written != text:
            new_tags = [RunTag(_DESCRIPTION_TAG, text), RunTag(_DIGEST_TAG, digest(text))]
            self.client.log_batch(self.run_ids["parent"], tags=new_tags)

    def _open_experiment(self, database: Path | None) -> str:
        """Return the id of the run's experiment, which is created if need be.

        MLflow can neither reuse the name of a deleted experiment nor relocate an experiment's
        artifacts. In those cases, the name gets the suffix -2, -3 and so on. `database` is the
        store's file, or None if the store is not a file.
        """
        base_name = self.config.parsed_settings.mlflow.experiment
        numbered_names = (f"{base_name}-{number}" for number in count(2))
        for name in chain([base_name], numbered_names):
            experiment = self.client.get_experiment_by_name(name)
            if experiment is None:
                break
            if experiment.lifecycle_stage != "deleted" and not is_stale(experiment, database):
                return str(experiment.experiment_id)
        # Without this tag, MLflow's UI opens on its pages for language models.
        tags = {"mlflow.experimentKind": "custom_model_development"}
        artifact_location = artifacts_uri(database) if database else None
        return str(self.client.create_experiment(name, artifact_location, tags))

    def _send(self, key: str, entry: MlflowRun, status: str | None) -> None:
        """Log what `entry` has beyond what was sent before. A `status` of None is not sent."""
        sent = self.sent[key]
        if key not in self.run_ids:
            self.run_ids[key] = self._create_run(key, entry)
            sent.name = entry.name
            sent.tags = entry.tags
            sent.status = "RUNNING"
        run_id = self.run_ids[key]
        # A configuration's name gains a suffix, as in tcn-003-fold1, when another fold gives the
        # same trial number to a different configuration. A run is renamed only in that case, so
        # that a name that a user gave it stays.
        earlier_name = sent.name.partition(" ")[0]  # Without any " (synthetic)".
        if entry.name.startswith(f"{earlier_name}-"):
            self.client.update_run(run_id, name=entry.name)
        self._log_changes(run_id, entry, sent)
        if status and status != sent.status:
            if status == "RUNNING":
                self.client.update_run(run_id, status)
            else:
                self.client.set_terminated(run_id, status, _milliseconds(entry.ended))
        entry.status = status or sent.status
        self.sent[key] = entry

    def _create_run(self, key: str, entry: MlflowRun) -> str:
        """Create an MLflow run with the tags by which it is found again, and return its id."""
        tags = entry.tags | {RUN_TAG: self.config.id, _CONFIGURATION_TAG: key}
        if key != "parent":
            tags["mlflow.parentRunId"] = self.run_ids["parent"]
        run = self.client.create_run(
            self.experiment, _milliseconds(entry.started), _shortened(tags.items()), entry.name
        )
        return str(run.info.run_id)

    def _log_changes(self, run_id: str, entry: MlflowRun, sent: MlflowRun) -> None:
        """Log the new metrics, parameters and tags, and delete the tags that no longer hold."""
        metrics = [
            Metric(name, value, _milliseconds(timestamp), step)
            for name, value, timestamp, step in entry.metrics - sent.metrics
        ]
        new_params = entry.params.items() - sent.params.items()
        params = [Param(name, value[:_LONGEST_PARAM]) for name, value in new_params]
        new_tags = _shortened(entry.tags.items() - sent.tags.items())
        for name in sent.tags.keys() - entry.tags.keys():
            if name.startswith(REVOCABLE_TAG_PREFIXES):
                self.client.delete_tag(run_id, name)
        if metrics or params or new_tags:
            tags = [RunTag(name, value) for name, value in new_tags.items()]
            self.client.log_batch(run_id, metrics, params, tags)
            # This goes to the log, whose growth tells the driver that the mirror is working.
            print(f"logged {entry.name}", flush=True)

    def _attach_files(self) -> None:
        """Upload the configuration, trials, winners, results, report and models.

        The splits and predictions are left out: they name patients, and a store may be shared.
        """
        folder = self.folder
        parent = self.run_ids["parent"]
        files = [
            folder.config,
            folder.trials,
            folder.final_trials,
            folder.winners,
            folder.results,
            folder.report,
        ]
        for path in files:
            if path.exists():
                with _uploading(path):
                    self.client.log_artifact(parent, str(path))
        # This is the folder of all models. They are large, so are uploaded only for new winners.
        models = folder.model(0).parent
        winners = folder.read_all_winners().values()
        winners_digest = digest([winner.to_dict() for winner in winners])
        if self.uploaded_digest != winners_digest:
            with _uploading(models):
                self.client.log_artifacts(parent, str(models), models.name)
            self.client.set_tag(parent, _MODELS_TAG, winners_digest)


@contextmanager
def _uploading(path: Path) -> Iterator[None]:
    """Allow an upload the time that its size needs, and keep writing to the log meanwhile.

    The driver stops waiting for a mirror whose log does not grow.
    """
    size = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
    # 120 seconds is MLflow's own default.
    usual_timeout = os.environ.get(_TIMEOUT_VARIABLE, "120")
    done = threading.Event()
    seconds = int(usual_timeout) + _SECONDS_TO_STORE + size // _SLOWEST_BYTES_PER_SECOND

    def show_progress() -> None:
        # The messages stop at the deadline, so that the driver gives up on an upload that hangs.
        deadline = time.monotonic() + seconds
        while not done.wait(_SECONDS_BETWEEN_SYNCS) and time.monotonic() < deadline:
            print(f"uploading {path.name}", flush=True)

    os.environ[_TIMEOUT_VARIABLE] = str(seconds)
    threading.Thread(target=show_progress, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        os.environ[_TIMEOUT_VARIABLE] = usual_timeout


def _shortened(tags: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Cut tags to MLflow's limit. Their ends are kept, since a traceback ends in its error."""
    return {name: value[-LONGEST_TAG:] for name, value in tags}


def _milliseconds(seconds: float) -> int:
    return int(seconds * 1000)


def follow(folder: RunFolder) -> int:
    """Sync the folder at intervals until standard input closes, and return an exit code.

    The code is 0 if the last sync succeeded, 1 if it failed, and `STORE_REFUSED` if the store is
    one that must be left alone.
    """
    closed = threading.Event()

    def wait_for_the_driver() -> None:
        sys.stdin.read()
        closed.set()

    threading.Thread(target=wait_for_the_driver, daemon=True).start()
    mirror: Mirror | None = None
    while True:
        # This is read before the sync, so that the last sync sees all that the driver wrote.
        last = closed.is_set()
        try:
            if mirror is None:
                mirror = Mirror(folder, tracking_uri())
            mirror.sync(last)
        except InputError as refusal:
            print(refusal)
            return STORE_REFUSED
        except Exception:
            traceback.print_exc()
            # A call may have half worked, so a new mirror must read again what the store has.
            mirror = None
        if last:
            print(f"processor time: {time.process_time():.2f} s")
            return 0 if mirror else 1
        closed.wait(_SECONDS_BETWEEN_SYNCS)


if __name__ == "__main__":
    collect_garbage_seldom()
    if hasattr(os, "nice"):  # Windows has no os.nice.
        os.nice(_NICENESS)
    run_folder = RunFolder(Path(sys.argv[1]))
    # The lock waits for the mirror of a killed driver, which may still be catching up.
    with FileLock(run_folder.logs / "mlflow.lock"):
        sys.exit(follow(run_folder))
