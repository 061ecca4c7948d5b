"""Starts Ray so that it stays on this machine, and keeps its chatter off the terminal."""

import logging
import os
import secrets
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import ray

from tbsearch.errors import InputError
from tbsearch.machine import usable_cores
from tbsearch.settings import Settings

_PRIVATE_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Despite its name: bind to loopback, on any system.
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_AUTH_MODE": "token",
}
_CHATTY_LOGGERS = ("ray", "ray.tune", "ray.train", "ray.air", "ray.data", "optuna", "py.warnings")

_ANALYSIS_LOGGER = "ray.tune.analysis.experiment_analysis"


def check_resources(settings: Settings) -> None:
    """A cluster's nodes are known only once it is joined; this machine's cores are known now."""
    cpu, local = settings.resources.cpu, os.environ.get("RAY_ADDRESS", "local") == "local"
    if local and cpu > usable_cores():
        raise InputError(f"resources.cpu={cpu}: this machine has {usable_cores()} cores")


@contextmanager
def ray_session(**options: object) -> Iterator[None]:
    """Use the caller's Ray, or the cluster at `RAY_ADDRESS`, or else start a private one."""
    if ray.is_initialized():
        yield
        return
    with ExitStack() as stack:
        address = os.environ.get("RAY_ADDRESS") or "local"
        if address == "local":
            stack.enter_context(_private())
            options = {"include_dashboard": False, **options}
        stack.callback(ray.shutdown)
        handler = signal.getsignal(signal.SIGTERM)
        ray.init(address, log_to_driver=False, configure_logging=False, **options)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray's would print a crash report.
        yield


@contextmanager
def _private() -> Iterator[None]:
    from ray._private import node, ray_constants

    # The token keeps out other users of a shared machine, who can reach loopback too.
    environment = _PRIVATE_ENVIRONMENT | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with (
        mock.patch.dict(os.environ, environment),
        # Read from the environment when Ray was imported, which may have been long ago.
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        # Even with the dashboard and usage statistics off, this process would start and ask the
        # cloud metadata address which cloud it is in. Tune has no need of it.
        mock.patch.object(node.Node, "start_api_server"),
    ):
        yield


@contextmanager
def chatter_to(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    handler = logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    with ExitStack() as stack:
        stack.callback(handler.close)
        for logger in map(logging.getLogger, _CHATTY_LOGGERS):
            stack.enter_context(mock.patch.object(logger, "handlers", [handler]))
            stack.enter_context(mock.patch.object(logger, "propagate", False))
        # It would complain of each trial's log file, which we tell Tune not to write.
        stack.enter_context(
            mock.patch.object(logging.getLogger(_ANALYSIS_LOGGER), "disabled", True)
        )
        stack.enter_context(warnings.catch_warnings())
        stack.callback(logging.captureWarnings, False)
        logging.captureWarnings(True)
        yield
