"""Each test pins what one workaround assumes of Ray. After an upgrade, a failure says which."""

import inspect
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import ray
from ray._private import node, ray_constants, services, utils
from ray.air.execution._internal import RayActorManager
from ray.exceptions import RayActorError
from ray.tune.analysis import experiment_analysis
from ray.tune.execution import tune_controller

from tbsearch.search.execution import ray_workarounds as workarounds
from tbsearch.search.execution.address import last_started_address

NO_RESOURCES = SimpleNamespace(clear=lambda: None)
"""Ray's own resource managers need a running Ray."""


def test_ray_still_reads_every_variable_that_we_set():
    folder = Path(ray.__file__).parent
    files = [
        f for part in ("tune", "air", "_private", "_common") for f in (folder / part).rglob("*.py")
    ]
    source = "".join(file.read_text("utf-8") for file in files)
    names = [*workarounds.PRIVATE_ENVIRONMENT, *workarounds.TUNE_ENVIRONMENT, "RAY_AUTH_TOKEN"]
    # Ray's C++ part has the settings in lower case, and reads each with RAY_ before it.
    raylet = (folder / "core/src/ray/raylet/raylet").read_bytes()
    in_python = [name for name in names if name.isupper()]
    in_raylet = [name.removeprefix("RAY_") for name in names if not name.isupper()]
    assert [name for name in in_python if name not in source] == []
    assert [name for name in in_raylet if name.encode() not in raylet] == []


def test_a_private_node_takes_the_loopback_address_and_starts_no_api_server():
    assert "ENABLE_RAY_CLUSTER" in inspect.getsource(services.get_node_ip_address)
    assert "self.start_api_server(" in inspect.getsource(node.Node.start_head_processes)
    before = dict(os.environ), node.Node.start_api_server, ray_constants.ENABLE_RAY_CLUSTER
    with workarounds.loopback_only():
        assert services.get_node_ip_address() == "127.0.0.1"
        assert node.Node.start_api_server(None, include_dashboard=False) is None
    assert (
        dict(os.environ),
        node.Node.start_api_server,
        ray_constants.ENABLE_RAY_CLUSTER,
    ) == before


def test_tunes_complaints_come_from_the_logger_that_we_silence():
    with workarounds.quiet_tune():
        assert experiment_analysis.logger.disabled
    assert not experiment_analysis.logger.disabled


def test_an_unknown_error_ends_tunes_manager_but_only_an_actor_of_ours(monkeypatch):
    assert "RayActorManager(" in inspect.getsource(tune_controller.TuneController.__init__)
    stopped = []
    actor = SimpleNamespace(actor_id=1, _on_error=lambda _, error: stopped.append(error))
    task = SimpleNamespace(_tracked_actor=actor, _on_error=None)
    monkeypatch.setattr(RayActorManager, "_cleanup_actor", lambda self, tracked_actor: None)
    with pytest.raises(RuntimeError, match="unexpected exception"):
        RayActorManager(NO_RESOURCES)._actor_task_failed(task, MemoryError())
    with workarounds.resilient_actors():
        manager = tune_controller.RayActorManager(NO_RESOURCES)
        manager._actor_task_failed(task, MemoryError())
    assert len(stopped) == 1 and isinstance(stopped[0], RayActorError)


def test_ctrl_c_cleans_up_tunes_actors(monkeypatch):
    cleaned = []
    monkeypatch.setattr(RayActorManager, "cleanup", lambda self: cleaned.append(self))
    with pytest.raises(KeyboardInterrupt), workarounds.resilient_actors():
        manager = tune_controller.RayActorManager(NO_RESOURCES)
        raise KeyboardInterrupt
    assert cleaned == [manager]


@pytest.mark.parametrize("variable", ["RAY_TMPDIR", "TMPDIR"])
def test_the_address_is_read_from_where_ray_start_writes_it(monkeypatch, variable):
    monkeypatch.delenv("RAY_TMPDIR", raising=False)
    monkeypatch.setenv(variable, str(Path.cwd()))
    assert last_started_address() is None
    Path("ray").mkdir()
    utils.write_ray_address("127.0.0.1:1")
    assert last_started_address() == "127.0.0.1:1"


@pytest.mark.ray
@pytest.mark.slow
def test_one_process_starts_one_private_ray_after_another_under_a_long_tmpdir():
    (long := Path("job" * 30).absolute()).mkdir()
    script = """
import ray
from ray import tune
from tbsearch.search.execution.runtime import ray_session
for number in range(2):
    with ray_session(num_cpus=1):
        print(ray.get(ray.remote(lambda x: x + 1).remote(number)))
"""
    environment = os.environ | {"TMPDIR": str(long)}
    environment.pop("RAY_TMPDIR", None)  # The Ray that other tests share has set it.
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, timeout=300
    )
    assert done.stdout.split() == [b"1", b"2"], done.stderr.decode()
    assert len(list(long.glob("ray/session_2*"))) == 2
