"""Everything that relies on Ray's internals. Each has a test that fails when Ray changes."""

import logging
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ray._private import node, ray_constants
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]
from ray.air.execution._internal import RayActorManager
from ray.exceptions import RayActorError, RayTaskError
from ray.tune.execution import tune_controller

from tbsearch.search.execution.address import temporary_folder
from tbsearch.search.execution.inherited import inherited_settings
from tbsearch.search.execution.patching import patch_attribute, patch_environment

PRIVATE_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Despite its name: bind to loopback, on any system.
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_AUTH_MODE": "token",
    # Ray would start a worker for each core. Tune cannot use those, and starts its own.
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
}
"""The variables of a private Ray: one that tbsearch starts on this machine for its own use."""
TUNE_ENVIRONMENT = {
    # The run folder is the record; Tune's own logs and snapshots would only cost time.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",  # The seconds between snapshots: in effect, never.
    "TUNE_DISABLE_SIGINT_HANDLER": "1",  # Ctrl-C then raises `KeyboardInterrupt` as usual.
    # 0 turns off Tune's warning that snapshots come too often.
    "TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S": "0",
    # The seconds until a stopped trial's actor is killed. It may be in the middle of a long epoch.
    "TUNE_FORCE_TRIAL_CLEANUP_S": "5",
    "RAY_AIR_NEW_OUTPUT": "0",  # Tune's older console output, which `verbose=0` silences.
}
ANALYSIS_LOGGER = "ray.tune.analysis.experiment_analysis"
"""The logger by which Tune complains, after an experiment, that the trials' logs are missing."""
LONGEST_SOCKET = "ray/session_2000-01-01_00-00-00_000000_4194304/sockets/plasma_store.1"
"""A path as long as the longest that Ray gives a socket within the temporary folder.

A session is named by its time and its process's id, which on Linux is at most 4194304.
"""
_SOCKET_PATH_BYTES = 103
"""The longest path that a socket may have on macOS. Linux allows 107 bytes."""


@contextmanager
def loopback_only() -> Iterator[None]:
    """Make a Ray that starts in this block listen on loopback, and contact nothing else."""
    # The token keeps out other users of a shared machine, who can reach loopback too.
    variables = PRIVATE_ENVIRONMENT | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with (
        patch_environment(variables, hidden=inherited_settings()),
        # Ray read this from the environment when it was imported, which may have been long ago.
        patch_attribute(ray_constants, "ENABLE_RAY_CLUSTER", False),
        # Even with the dashboard and usage statistics off, Ray would start its API server, which
        # asks the cloud metadata address which cloud it is in. Tune does not need that server.
        patch_attribute(node.Node, "start_api_server", lambda *_, **__: None),
    ):
        # Ray reads its token once in a process, and a notebook starts one Ray after another.
        AuthenticationTokenLoader.instance().reset_cache()
        try:
            yield
        finally:
            AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def no_uploads() -> Iterator[None]:
    """Keep Ray from uploading the working folder, patients' audio and all, to the cluster.

    Ray does that by itself if the program was started with `uv run`.
    """
    with patch_attribute(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False):
        yield


@contextmanager
def short_socket_paths() -> Iterator[None]:
    """Let Ray reach its temporary folder by a short link, if its sockets' paths would be too long.

    Its files still go to `TMPDIR`, which a batch system sizes and cleans for the job. If Ray's
    folder cannot be written, Python's temporary folder takes its place.
    """
    folder = temporary_folder()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        folder = Path(tempfile.gettempdir())
    if len(bytes(folder / LONGEST_SOCKET)) <= _SOCKET_PATH_BYTES:
        with patch_environment({"RAY_TMPDIR": str(folder)}):
            yield
        return
    with tempfile.TemporaryDirectory(dir="/tmp") as short_folder:
        link = Path(short_folder, "t")  # Any name would do, and one letter is shortest.
        link.symlink_to(folder)
        with patch_environment({"RAY_TMPDIR": str(link)}):
            yield


@contextmanager
def quiet_tune() -> Iterator[None]:
    """Stop Tune from writing its own logs and snapshots, and from complaining of their absence."""
    with (
        patch_environment(TUNE_ENVIRONMENT, hidden=inherited_settings(("TUNE_", "RAY_AIR_"))),
        patch_attribute(logging.getLogger(ANALYSIS_LOGGER), "disabled", True),
    ):
        yield


@contextmanager
def resilient_actors() -> Iterator[None]:
    """Keep a lost task from ending the experiment, and end Tune's actors on Ctrl-C."""
    managers: list[RayActorManager] = []  # Tune makes one manager for the block's experiment.

    class Manager(RayActorManager):
        """Tune's manager of actors, changed to be reachable from here and to survive more."""

        def __init__(self, resource_manager: Any) -> None:
            super().__init__(resource_manager)
            managers.append(self)

        def _actor_task_failed(self, tracked_actor_task: Any, exception: Exception) -> None:
            # A kill by Ray's memory monitor, or a lost report, would end the whole experiment.
            # Tune survives only these two types of error, so any other is turned into the first.
            if not isinstance(exception, RayActorError | RayTaskError):
                exception = RayActorError(error_msg=str(exception))
            super()._actor_task_failed(tracked_actor_task, exception)

    try:
        with patch_attribute(tune_controller, "RayActorManager", Manager):
            yield
    except KeyboardInterrupt:
        # End the actors, or they would hold their cores for as long as the caller's Ray lives.
        if managers:
            managers[0].cleanup()
        raise
