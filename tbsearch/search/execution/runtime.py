"""Connects to Ray: joins a running cluster, or starts a private Ray on this machine."""

import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from subprocess import PIPE, Popen

import psutil
import ray
from ray.exceptions import AuthenticationError

from tbsearch.base import workers
from tbsearch.base.machine import usable_cores, usable_memory
from tbsearch.base.progress import Listener
from tbsearch.config.settings import ResourceSettings
from tbsearch.errors import InputError, SearchError
from tbsearch.search.execution import orphans
from tbsearch.search.execution.address import cluster_address
from tbsearch.search.execution.autoscaler import alive_nodes, awaited_workers, launchable
from tbsearch.search.execution.capacity import require_cores, trial_needs
from tbsearch.search.execution.cluster import cluster_workers, wait_for_a_worker
from tbsearch.search.execution.ray_workarounds import (
    loopback_only,
    no_uploads,
    short_socket_paths,
)
from tbsearch.spaces.configuration import Configuration
from trainables.catalogue import is_network
from trainables.devices import has_cuda_platform

_OBJECT_STORE_SHARE, _SMALL_STORE = 0.3, 10**9


@contextmanager
def connect_workers(
    configuration: Configuration, listener: Listener
) -> Iterator[Callable[[], bool]]:
    """Join the cluster if there is one, and hand it the work that is done outside trials.

    Yield a function that says whether a network would get a GPU.
    """
    resources, paths = configuration.settings.resources, configuration.import_paths
    with ExitStack() as stack:
        if address := not ray.is_initialized() and cluster_address():
            modules = _own_modules(configuration)
            stack.enter_context(
                _started(address, runtime_env={"py_modules": modules} if modules else None)
            )
            have = ray.cluster_resources()
            listener.note(
                f"Joined the Ray cluster at {address}: {len(alive_nodes())} nodes, "
                f"{have.get('CPU', 0):g} cores, {have.get('GPU', 0):g} GPUs"
            )
            if awaited := awaited_workers():
                listener.warn(
                    f"{awaited} workers are not up yet. They will be used once they are, but their "
                    "GPUs only if the cluster file declares them or a node that is up has one."
                )
            elif not have.get("CPU"):
                listener.note(
                    "No worker is up. Trials will wait for one; ray status shows how long."
                )
                if not launchable():  # Only a worker can then show whether there are GPUs.
                    wait_for_a_worker()
        if address or (ray.is_initialized() and len(alive_nodes()) > 1):
            require_cores(trial_needs(resources, any(map(is_network, configuration.models))))
            chosen = cluster_workers(resources, paths)
        elif resources.cpu > usable_cores():
            raise InputError(
                f"resources.cpu={resources.cpu}: this machine has {usable_cores()} cores"
            )
        else:
            chosen = workers.local(gpu=resources.gpu > 0)
        with workers.using(chosen):
            yield partial(_has_gpu, resources)


def _has_gpu(resources: ResourceSettings) -> bool:
    if ray.is_initialized():
        return "GPU" in trial_needs(resources, network=True)
    import torch

    return resources.gpu > 0 and torch.cuda.device_count() > 0


@contextmanager
def ray_session(**options: object) -> Iterator[None]:
    """Use the Ray that this process has joined or started, or else start a private one."""
    if ray.is_initialized():
        yield
        return
    options = _this_machine() | options
    before = set(psutil.Process().children())
    with (
        ExitStack() as afterwards,
        loopback_only(),
        short_socket_paths(),
        _started("local", include_dashboard=False, **options),
    ):
        started = set(psutil.Process().children()) - before
        raylets = [str(process.pid) for process in started if process.name() == "raylet"]
        command = [sys.executable, "-P", orphans.__file__, *raylets]
        guard = Popen(command, stdin=PIPE, start_new_session=True)
        afterwards.callback(guard.wait)
        assert guard.stdin
        with guard.stdin:
            yield


def _this_machine() -> dict[str, object]:
    """Return `ray.init`'s options for what we may use. Ray ignores affinity and nested cgroups."""
    options: dict[str, object] = {"num_cpus": usable_cores()}
    if (memory := usable_memory()) < psutil.virtual_memory().total:
        store = memory * _OBJECT_STORE_SHARE
        if Path("/dev/shm").exists():  # Beyond it, Ray refuses to start.
            store = min(store, max(0.95 * shutil.disk_usage("/dev/shm").free, _SMALL_STORE))
        options |= {"object_store_memory": int(store), "_memory": int(memory - store)}
    return options if has_cuda_platform() else options | {"num_gpus": 0}


@contextmanager
def _started(address: str, **options: object) -> Iterator[None]:
    handler = signal.getsignal(signal.SIGTERM)

    def restore_handler() -> None:
        """Put back the SIGTERM handler, which Ray replaces as it starts and as it stops.

        Without it, SIGTERM would skip all cleaning up.
        """
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)

    try:
        try:
            with no_uploads():
                ray.init(address, log_to_driver=False, configure_logging=False, **options)
        except (ConnectionError, AuthenticationError) as error:
            raise SearchError(f"Ray at {address} cannot be joined: {error}") from None
        restore_handler()
        yield
    finally:
        ray.shutdown()
        restore_handler()


def _own_modules(configuration: Configuration) -> list[str]:
    """Return the files or packages of users' models that are not installed, and so must be sent."""
    classes = {*configuration.models, *configuration.space.values("features.encoder")}
    names = {name.split(":")[0].split(".")[0] for name in classes if name and ":" in name}
    places = [
        Path(folder, file)
        for name in sorted(names)
        for folder in configuration.import_paths
        for file in (name, f"{name}.py")
    ]
    return list(dict.fromkeys(str(place) for place in places if place.exists()))
