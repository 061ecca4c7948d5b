"""Where MLflow's store is, and the process that mirrors a run into it.

The "store" is the database or server in which MLflow keeps runs. The "mirror" is a process that
copies a run folder into it; see `mirror.py`. The "driver" is the process that runs the job.
"""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tbsearch.base.progress import Listener
from tbsearch.config.settings import Settings
from tbsearch.results.folder import RunFolder
from tbsearch.results.mlflow_store import DATABASE, sqlite_file, sqlite_uri

NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}
"""The environment variables that keep MLflow from sending usage data to its makers."""
VIEW = "tbsearch"
"""The name of the saved view, a filter and columns in MLflow's UI, that lists all searches."""
VIEW_PREFIX = "mlflow.sharedViewState."
"""MLflow's UI looks for a saved view in the experiment's tag of this prefix and the view's name."""
VIEW_TAG = VIEW_PREFIX + VIEW
"""The tag of that view. `tbsearch ui` knows our experiments by it."""
_MIRROR_ENVIRONMENT = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "OMP_NUM_THREADS": "1",
}
"""Defaults for the mirror's process, which the user's own environment overrides.

A request fails soon and is not repeated, since the mirror itself tries again later. One thread for
numerical libraries leaves the cores to the trials.
"""
STORE_REFUSED = 3
"""The mirror's exit code if it left the store alone. The last line of its log says why."""
_LOG = "mlflow.log"
"""The file, among the run's logs, that takes the mirror's output."""
_SECONDS_WITHOUT_PROGRESS = 60
"""The driver stops waiting for a mirror whose log has not grown for this long."""


def tracking_uri(public: bool = False) -> str:
    """Return MLflow's tracking URI, without any user name and password if `public`."""
    uri = os.environ.get("MLFLOW_TRACKING_URI") or sqlite_uri(Path(DATABASE))
    return re.sub(r"//[^/]*@", "//", uri) if public else uri


def view_address(experiment: str, view: str) -> str:
    """Return the part of the UI's address that opens a saved view."""
    # `workflowType` selects the UI's pages for trained models, and not those for language models.
    return f"#/experiments/{experiment}/runs?workflowType=machine_learning&viewStateShareKey={view}"


def store_of(folder: RunFolder) -> str:
    """Return the tracking URI for a run that exists.

    That is `MLFLOW_TRACKING_URI` if it is set. Otherwise it is the store that the run began with
    or, if that file is gone, one of the same name in a folder above the run, or else the default.
    """
    original_uri = folder.read_config().tracking_uri
    if "MLFLOW_TRACKING_URI" in os.environ:
        return tracking_uri()
    file = sqlite_file(original_uri)
    was_mirrored = (folder.logs / _LOG).exists()
    if file is None or file.exists():
        return original_uri
    if file.parent.exists() and not was_mirrored:  # The store has not been created yet.
        return original_uri
    # The store may have moved together with the run, so the folders above the run are searched.
    for parent in folder.path.absolute().parents:
        moved_file = parent / file.name
        if moved_file.exists():
            return sqlite_uri(moved_file)
    return tracking_uri()


@contextmanager
def mirror_to_mlflow(folder: RunFolder, settings: Settings, listener: Listener) -> Iterator[None]:
    """Mirror the folder while the block runs, and wait for MLflow to catch up afterwards.

    The mirror is a process of its own, so a slow or broken store never holds up a trial. It ends
    when its input closes, and so also when the driver is killed.
    """
    # An `earlier` folder is not mirrored, since MLflow shows only the latest state of a run.
    if not settings.mlflow.enabled or folder.is_earlier:
        yield
        return
    uri = store_of(folder)
    environment = (
        _MIRROR_ENVIRONMENT | dict(os.environ) | NO_TELEMETRY | {"MLFLOW_TRACKING_URI": uri}
    )
    folder.logs.mkdir(exist_ok=True)
    log = folder.logs / _LOG
    with log.open("ab") as output:
        mirror = subprocess.Popen(
            # -P keeps files in the working directory from being imported in place of packages.
            [sys.executable, "-P", "-m", "tbsearch.results.mirror", str(folder.path)],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            env=environment,
            process_group=0,  # Ctrl-C must not stop the mirror before it has logged the stop.
        )
    try:
        yield
    finally:
        if not _caught_up(mirror, log):
            why = f"MLflow is behind; {log} says why."
            if mirror.returncode == STORE_REFUSED:
                why = log.read_text("utf-8", errors="replace").splitlines()[-1]
            listener.warn(f"{why} Nothing is lost: tbsearch resume {folder.path} logs the rest.")


def _caught_up(mirror: "subprocess.Popen[bytes]", log: Path) -> bool:
    """Tell the mirror to finish, and return whether it succeeded.

    It is waited for as long as its log grows, and is killed if it is still running then.
    """
    assert mirror.stdin
    mirror.stdin.close()
    try:
        while True:
            log_size = log.stat().st_size
            try:
                return mirror.wait(_SECONDS_WITHOUT_PROGRESS) == 0
            except subprocess.TimeoutExpired:
                if log.stat().st_size == log_size:
                    return False
    finally:
        mirror.kill()
        mirror.wait()
