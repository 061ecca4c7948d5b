"""Connects to Ray: joins a running cluster, or starts a private Ray on this machine."""

import shutil
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from subprocess import PIPE, Popen

import psutil
import ray
from ray.exceptions import AuthenticationError

from tbsearch.base import workers
from tbsearch.base.machine import usable_cores, usable_memory
from tbsearch.base.progress import Listener
from tbsearch.errors import InputError, SearchError
from tbsearch.search.execution import orphans
from tbsearch.search.execution.address import cluster_address
from tbsearch.search.execution.autoscaler import alive_nodes, awaited_workers, launchable
from tbsearch.search.execution.capacity import require_cores, trial_needs
from tbsearch.search.execution.machines import Machines
from tbsearch.search.execution.ray_workarounds import (
    loopback_only,
    no_uploads,
    short_socket_paths,
)
from tbsearch.search.execution.remote_calls import is_done_within, start
from tbsearch.search.execution.waiting import Wait
from tbsearch.spaces.configuration import Configuration
from trainables.catalogue import is_network
from trainables.devices import has_cuda_platform

_OBJECT_STORE_SHARE = 0.3
"""The share of the usable memory that Ray's object store gets. It is Ray's own default."""
_SHARED_MEMORY_SHARE = 0.95
"""The share of the free space in /dev/shm that the object store may take."""
_SMALL_STORE = 10**9
"""The object store is not cut below this many bytes to fit in /dev/shm."""


@contextmanager
def connect_workers(configuration: Configuration, listener: Listener) -> Iterator[Machines]:
    """Join the cluster if there is one, and hand it the work that is done outside trials.

    That work is decoding, feature extraction and scoring. A machine with GPUs is treated as a
    cluster of one node. With neither a cluster nor a GPU, the work stays in this process, and Ray
    need not start before the input has been checked.
    """
    refuse_windows()
    resources = configuration.settings.resources
    machines = Machines(resources, configuration.import_paths, listener)
    with ExitStack() as stack:
        address = _address_to_join()
        if address:
            stack.enter_context(_joined(address, listener, _user_modules(configuration)))
            _wait_for_a_first_worker(machines.listener)
        elif _would_use_cards(configuration):
            stack.enter_context(ray_session())
        # The caller's own code may have joined a cluster already.
        is_cluster = bool(address) or (ray.is_initialized() and len(alive_nodes()) > 1)
        if is_cluster or machines.has_gpu():
            has_networks = any(map(is_network, configuration.models))
            require_cores(trial_needs(resources, network=has_networks))
            stack.enter_context(workers.using(machines.ray_workers))
        elif resources.cpu > usable_cores():
            raise InputError(
                f"resources.cpu={resources.cpu}: this machine has {usable_cores()} cores"
            )
        stack.callback(machines.close)
        yield machines


def refuse_windows() -> None:
    if sys.platform == "win32":
        raise InputError(
            "On Windows, searches run inside WSL: type wsl --install, and install tbsearch there."
        )


def any_ray(configuration: Configuration, listener: Listener) -> AbstractContextManager[None]:
    """Return a block that has joined the cluster or, if there is none, has a private Ray."""
    if address := _address_to_join():
        return _joined(address, listener, _user_modules(configuration))
    return ray_session()


def _address_to_join() -> str | None:
    """Return the cluster's address, or None if there is none or this process already uses Ray."""
    return None if ray.is_initialized() else cluster_address()


@contextmanager
def _joined(address: str, listener: Listener, modules: Sequence[str]) -> Iterator[None]:
    """Join a cluster within the block, and send it these `modules` of the user's."""
    runtime_env = {"py_modules": list(modules)} if modules else None
    with _started(address, runtime_env=runtime_env):
        resources = ray.cluster_resources()
        listener.note(
            f"Joined the Ray cluster at {address}: {len(alive_nodes())} nodes, "
            f"{resources.get('CPU', 0):g} cores, {resources.get('GPU', 0):g} GPUs"
        )
        if awaited := awaited_workers():
            # Trials ask for a GPU only if a present or launchable node is known to have one.
            listener.warn(
                f"{awaited} workers are not up yet. They will be used once they are, but their "
                "GPUs only if the cluster file declares them or a node that is up has one."
            )
        yield


def _wait_for_a_first_worker(listener: Listener) -> None:
    """Wait for a worker if the cluster has no cores yet, and nothing is known of its workers.

    Only a worker that is up can then show whether the cluster has GPUs.
    """
    if ray.cluster_resources().get("CPU"):
        return
    if launchable() or awaited_workers():  # The autoscaler's file describes the workers to come.
        return
    listener.note("No worker is up. The run waits for one.")
    wait = Wait(listener)
    task = start(int, num_cpus=1)  # A task that does nothing, but makes the autoscaler add a node.
    while not is_done_within(task, seconds=1):
        wait.go_on({"CPU": 1}, is_node_up="CPU" in ray.cluster_resources())


def _would_use_cards(configuration: Configuration) -> bool:
    """Return whether this machine has a card, and the space a network or an encoder for it."""
    has_networks = any(map(is_network, configuration.models))
    has_encoders = "embedding" in configuration.space.values("features.kind")
    if not (configuration.settings.resources.gpu and (has_networks or has_encoders)):
        return False
    import torch

    return has_cuda_platform() and torch.cuda.device_count() > 0  # This takes no GPU memory.


@contextmanager
def ray_session(**options: object) -> Iterator[None]:
    """Use the Ray that this process has joined or started, or else start a private one.

    A private Ray serves this process alone, and ends with the block. `options` go to `ray.init`.
    """
    if ray.is_initialized():
        yield
        return
    options = _this_machine() | options
    earlier_children = set(psutil.Process().children())
    with (
        ExitStack() as afterwards,  # This is entered first, so it is left after Ray has shut down.
        loopback_only(),
        short_socket_paths(),
        _started("local", include_dashboard=False, **options),
    ):
        ray_processes = set(psutil.Process().children()) - earlier_children
        raylets = [str(process.pid) for process in ray_processes if process.name() == "raylet"]
        # A raylet is the process of Ray that starts a node's workers. The guard ends the processes
        # that the raylets leave behind. Closing its input tells it that Ray is about to end.
        # `-P` keeps the script's folder off its import path, and a session of its own keeps the
        # terminal's Ctrl-C from reaching it.
        command = [sys.executable, "-P", orphans.__file__, *raylets]
        guard = Popen(command, stdin=PIPE, start_new_session=True)
        afterwards.callback(guard.wait)
        assert guard.stdin
        with guard.stdin:
            yield


def _this_machine() -> dict[str, object]:
    """Return the options that keep `ray.init` to the cores and memory that this process may use.

    Ray itself overlooks which cores the process is pinned to, and the limits of nested cgroups,
    such as those of a Slurm job.
    """
    options: dict[str, object] = {"num_cpus": usable_cores()}
    memory = usable_memory()
    if memory < psutil.virtual_memory().total:  # With no limit, Ray's own sizes are right.
        store_bytes = memory * _OBJECT_STORE_SHARE
        if Path("/dev/shm").exists():  # Ray refuses to start if a large store does not fit there.
            shared_bytes = _SHARED_MEMORY_SHARE * shutil.disk_usage("/dev/shm").free
            store_bytes = min(store_bytes, max(shared_bytes, _SMALL_STORE))
        options["object_store_memory"] = int(store_bytes)
        options["_memory"] = int(memory - store_bytes)  # What is left for tasks and actors.
    if not has_cuda_platform():  # On a Mac, Ray would count Apple's GPU, which is not used.
        options["num_gpus"] = 0
    return options


@contextmanager
def _started(address: str, **options: object) -> Iterator[None]:
    """Connect to Ray at `address` within the block. The address "local" starts a new Ray."""
    handler = signal.getsignal(signal.SIGTERM)

    def restore_handler() -> None:
        """Put back the SIGTERM handler, which Ray replaces as it starts and as it stops.

        Otherwise SIGTERM would skip all cleaning up. Only the main thread may set a handler.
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


def _user_modules(configuration: Configuration) -> list[str]:
    """Return the paths of the Python files and packages that hold users' models and encoders.

    Only those in the run's import folders are returned. They are not installed, so a cluster's
    workers must be sent them.
    """
    classes = {*configuration.models, *configuration.space.values("features.encoder")}
    # A user's class is written as `package.module:Class`.
    modules = {name.split(":")[0] for name in classes if name and ":" in name}
    top_level_names = {module.split(".")[0] for module in modules}
    paths: list[Path] = []
    for name in sorted(top_level_names):
        for folder in configuration.import_paths:
            paths += [Path(folder, name), Path(folder, f"{name}.py")]
    # `dict.fromkeys` drops repeats and keeps the order.
    return list(dict.fromkeys(str(path) for path in paths if path.exists()))
