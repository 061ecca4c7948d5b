"""Ray's own autoscaler and memory monitor, on one host."""

import psutil
import pytest
import yaml
from ray.autoscaler._private.fake_multi_node.node_provider import (
    FAKE_HEAD_NODE_ID,
    FakeMultiNodeProvider,
)

import tbsearch
from tests.cluster.hosts import network
from tests.cluster.searches import RUN, SPACE, put_study, trials
from tests.helpers import POOLED

pytestmark = pytest.mark.slow
START = "ray start --head --disable-usage-stats --include-dashboard=false"
CLUSTER = {
    "cluster_name": "growing",
    "auth_mode": "disabled",
    "max_workers": 2,
    "idle_timeout_minutes": 5,
    # Ray's provider for tests, whose nodes are processes.
    "provider": {
        "type": "external",
        "module": f"{FakeMultiNodeProvider.__module__}.FakeMultiNodeProvider",
        "launch_multiple": True,
        "head_node_id": FAKE_HEAD_NODE_ID,
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "gpu_worker": {"resources": {"CPU": 1, "GPU": 1}, "node_config": {}, "max_workers": 2},
    },
    **{
        f"{role}_{step}_commands": []
        for role in ("head", "worker")
        for step in ("setup", "start_ray")
    },
    **{key: [] for key in ("setup_commands", "initialization_commands", "cluster_synced_files")},
    **{key: {} for key in ("auth", "docker", "file_mounts")},
}


@pytest.fixture
def host(tmp_path):
    with network(tmp_path, ["head"], with_source=["head"]) as hosts:
        put_study(hosts["head"].home)
        hosts["head"].environment["RAY_AUTH_MODE"] = "disabled"
        yield hosts["head"]


def start_bare_head(host, file):
    (host.home / file).write_text(yaml.safe_dump(CLUSTER))
    fake = "RAY_FAKE_CLUSTER=1 AUTOSCALER_UPDATE_INTERVAL_S=1 RAY_enable_autoscaler_v2=1"
    for name in ("RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_NODE_ID_FOR_TESTING"):
        fake += f" {name}={FAKE_HEAD_NODE_ID}"
    host.run(f"{fake} {START} --num-cpus=0 --autoscaling-config={file}")


@pytest.mark.parametrize("file", ["ray_bootstrap_config.yaml", "unknown_to_the_driver.yaml"])
def test_pending_trials_grow_a_cluster_from_its_bare_head(host, file):
    start_bare_head(host, file)
    if "bootstrap" in file:  # Otherwise a worker is started and asked, and here shares the disk.
        code, output = host.attempt(f"{RUN} out=run")
        assert code == 2 and "Add storage=" in output
    host.run(f"{RUN} out=run storage=/mnt model.pause=0.2", 400)
    assert "/2.0 GPU" in host.run("ray status")
    assert all("gpu 0" in trial.curve[0].place for trial in trials(host.home / "run"))


CARDS = """
import contextlib, time, ray
from tbsearch.base.progress import Listener
from tbsearch.config.settings import ResourceSettings
from tbsearch.search.execution import service_pool
from tbsearch.search.execution.machines import Machines

class Service:
    def started(self, gpu):
        return contextlib.nullcontext(lambda: gpu)

def serving():
    return Machines(ResourceSettings(), (), Listener()).ray_workers.serving(Service())

def gpus():
    return ray.cluster_resources().get("GPU", 0)

def fake_a_card():
    import trainables.devices
    trainables.devices.cuda_problem = lambda: None

ray.init(runtime_env={"worker_process_setup_hook": fake_a_card})
with serving() as call:
    on_card = call()
    time.sleep(10)
    print("short work:", on_card or call(), gpus())
    service_pool._SECONDS_THAT_REPAY_A_GPU_NODE = 0
    while not call():
        time.sleep(1)
    print("long work:", gpus())
shares = [ray.util.placement_group([{"CPU": 1, "GPU": 0.5}]) for _ in range(2)]
ray.get([share.ready() for share in shares])
with serving() as call:
    print("with two halves free:", call())
"""


def test_only_long_work_starts_a_gpu_node_and_none_waits_for_a_card(host):
    start_bare_head(host, "ray_bootstrap_config.yaml")
    (host.home / "cards.py").write_text(CARDS)
    output = host.run("python cards.py", 300)
    assert "short work: False 0" in output and "long work: 1.0" in output
    assert "with two halves free: False" in output


LOST_NODE = """
import time, psutil, ray
from tbsearch.base.progress import Listener
from tbsearch.config.settings import ResourceSettings
from tbsearch.search.execution.machines import Machines

def end_the_node_or_answer(gpu):
    if gpu:
        psutil.Process().parent().kill()  # The raylet, as when a spot instance is taken away.
        time.sleep(600)
    return "answered on a core"

def fake_a_card():
    import trainables.devices
    trainables.devices.cuda_problem = lambda: None

ray.init(runtime_env={"worker_process_setup_hook": fake_a_card})
workers = Machines(ResourceSettings(), (), Listener()).ray_workers
print(*workers.on_devices(end_the_node_or_answer, [()], True))
"""


def test_scoring_goes_on_when_its_gpu_node_ends(host):
    host.run(f"{START} --num-cpus=0")
    host.run("ray start --address=192.0.2.10:6379 --num-cpus=1 --num-gpus=1")
    (host.home / "lost.py").write_text(LOST_NODE)
    assert "answered on a core" in host.run("python lost.py", 300)


def test_the_doctor_starts_a_worker_only_when_asked(host):
    start_bare_head(host, "ray_bootstrap_config.yaml")
    doctor = "tbsearch doctor space=space.yaml storage=/mnt"
    assert "start=true starts one of each" in host.run(doctor)
    assert "GPU" not in host.run("ray status").partition("Resources")[2]
    assert "On GPU 0 of" in host.run(f"{doctor} start=true")


def test_a_trial_that_the_memory_monitor_kills_fails_alone(host):
    model = {"name": "own_models:Moody", "mood": {"choice": ["fine", "swells"]}}
    space = SPACE | {"model": model, "features": POOLED, "folds": {"kind": "holdout"}}
    (host.home / "space.yaml").write_text(yaml.safe_dump(space))
    memory = psutil.virtual_memory()
    limit = (memory.total - memory.available + 3e9) / memory.total  # The trial takes 4.3 GB.
    host.run(f"RAY_memory_usage_threshold={limit} {START} --num-cpus=1")
    host.run(f"{RUN} out=run")
    statuses = tbsearch.load(host.home / "run").trials.set_index("model.mood")["status"]
    assert statuses.to_dict() == {"fine": "complete", "swells": "failed"}
    assert "lower train.batch_size" in (host.home / "run/logs/failures.log").read_text()
