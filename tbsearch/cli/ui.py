"""Serves MLflow's UI on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

from tbsearch.errors import InputError, SearchError
from tbsearch.results.mlflow_store import is_stale, open_client, sqlite_file
from tbsearch.results.tracking import NO_TELEMETRY, VIEW, VIEW_TAG, tracking_uri, view_address

_HOST = "127.0.0.1"
_UNUSED_SERVICES = ("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "MLFLOW_ENABLE_AI_GATEWAY")
"""The environment variables that switch off parts of MLflow's server that the UI does not need."""
_POLL_SECONDS = 0.2
_SECONDS_TO_STOP = 10
_LOG_CHARACTERS_SHOWN = 2000


def serve(port: int) -> None:
    """Run MLflow's UI until Ctrl-C, or print the address of a tracking server that has its own."""
    uri = tracking_uri()
    if uri.startswith(("http://", "https://")):
        print(
            f"MLFLOW_TRACKING_URI names a server that has its own UI: {tracking_uri(public=True)}"
        )
        return
    database = sqlite_file(uri)
    if database and not database.is_file():
        raise InputError(
            f"There is no {database}. Start tbsearch ui in the folder where "
            "you ran tbsearch run, or set MLFLOW_TRACKING_URI."
        )
    if _listening(port):
        raise InputError(f"Port {port} is in use. Choose another: tbsearch ui port={port + 1}")
    os.environ.update(NO_TELEMETRY)
    experiments = open_client(uri).search_experiments()
    # A run saves a view, which is a layout of MLflow's table of runs, as a tag of its experiment.
    # The printed address opens the first experiment that has one.
    with_view = [experiment for experiment in experiments if VIEW_TAG in experiment.tags]
    page = ""
    if with_view:
        page = f"/{view_address(with_view[0].experiment_id, VIEW)}"
        if is_stale(with_view[0], database):
            print(
                "This store has moved, so its runs show their figures but not their files. "
                "tbsearch resume DIR logs a run again, with them."
            )
    _run_server(uri, port, page)


def _run_server(uri: str, port: int, page: str) -> None:
    """Run MLflow's server until Ctrl-C. Raise `SearchError` if it stops by itself.

    `page` is the end of the address that is printed once the server answers.
    """
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", uri]
    command += ["--host", _HOST, "--port", str(port), "--workers", "1"]
    environment = os.environ | dict.fromkeys(_UNUSED_SERVICES, "false")
    with tempfile.TemporaryFile("w+") as log:
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        try:
            while server.poll() is None and not _listening(port):
                time.sleep(_POLL_SECONDS)
            if server.poll() is None:
                print(f"MLflow is at http://{_HOST}:{port}{page}\nCtrl-C stops it.", flush=True)
            server.wait()
        except KeyboardInterrupt:
            return
        finally:
            server.terminate()
            with suppress(subprocess.TimeoutExpired):
                server.wait(_SECONDS_TO_STOP)
        log.seek(0)
        raise SearchError(f"The MLflow server stopped:\n{log.read()[-_LOG_CHARACTERS_SHOWN:]}")


def _listening(port: int) -> bool:
    """Return whether something on this machine accepts connections at the port."""
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0
