"""`ray up cluster/lab.yaml` over real SSH, from a laptop onto a head and two workers."""

import json
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import yaml
from mlflow import MlflowClient

from tests.cluster.hosts import HOME, network, wait_for
from tests.cluster.searches import RUN, assert_same_results, most_at_once, put_study, trials
from tests.helpers import ROOT

pytestmark = pytest.mark.slow
NODES = ("head", "worker1", "worker2")
S3 = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_EC2_METADATA_DISABLED": "true",
}
# No index is within reach, so the dependencies come from the environment that runs the tests.
NO_INDEX = {
    "PIP_NO_INDEX": "1",
    "PIP_NO_BUILD_ISOLATION": "0",
    "PIP_DISABLE_PIP_VERSION_CHECK": "1",
}


def prepare_node(host, key):
    (host.home / ".ssh").mkdir(mode=0o700)
    shutil.copy(f"{key}.pub", host.home / ".ssh" / "authorized_keys")
    (host.home / ".bashrc").write_text(
        "".join(f"export {k}={v}\n" for k, v in (S3 | NO_INDEX).items())
    )
    venv = f"{HOME}/.tbsearch/venv"
    host.run(f"{sys.base_prefix}/bin/python3 -m venv --without-pip {venv}")
    (packages,) = host.home.glob(".tbsearch/venv/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    script = Path(sys.prefix, "bin", "ray").read_text().split("\n", 1)[1]
    (host.home / ".tbsearch/venv/bin/ray").write_text(f"#!{venv}/bin/python\n{script}")
    host.run(f"chmod +x {venv}/bin/ray; ssh-keygen -q -t ed25519 -N '' -f host_key")
    host.serve(f"/usr/sbin/sshd -D -e -f /dev/null -h {HOME}/host_key -o StrictModes=no", 22)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    with network(folder, ("laptop", *NODES), with_source=["laptop"]) as hosts:
        laptop, head = hosts["laptop"], hosts["head"]
        laptop.run("mkdir .ssh; ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519")
        for name in NODES:
            prepare_node(hosts[name], laptop.home / ".ssh" / "id_ed25519")
        config = yaml.safe_load((ROOT / "cluster" / "lab.yaml").read_text())
        config["provider"] |= {
            "head_ip": head.address,
            "worker_ips": [hosts[n].address for n in NODES[1:]],
        }
        config["auth"]["ssh_user"] = "root"
        small = " --object-store-memory=200000000"
        config["head_start_ray_commands"][-1] += f"{small} --num-cpus=1 --num-gpus=1"
        config["worker_start_ray_commands"][-1] += f"{small} --num-cpus=3 --num-gpus=1"
        (laptop.home / "lab.yaml").write_text(yaml.safe_dump(config))
        put_study(laptop.home)
        laptop.run(f"{RUN} out=alone")
        ray(laptop, "up -y --no-config-cache")
        for name in ("study", "space.yaml", "own_models.py"):
            ray(laptop, "rsync-up", f"~/{name}", "'~/'")
        wait_for(lambda: "/3.0 GPU" in head.attempt("sleep 5; ray status")[1], "the workers", 600)
        yield hosts


def ray(laptop, action, *words):
    return laptop.run(f"cd {ROOT}; ray {action} ~/lab.yaml {' '.join(words)}")


def on_head(lab, script):
    return lab["head"].attempt(f". .bashrc; {script}")


def test_a_missing_shared_store_is_found_before_any_trial(lab):
    code, output = on_head(lab, f"{RUN} out=unshared")
    assert code == 2 and "Add storage=" in output and "On the node 192.0.2." in output
    assert [path.name for path in (lab["head"].home / "unshared").iterdir()] == [".lock"]


def test_a_search_uses_every_node_and_has_one_machines_winners(lab):
    output = ray(lab["laptop"], "exec", f"'{RUN} storage=/mnt out=spread'")
    assert "3 nodes, 7 cores, 3 GPUs" in output
    assert_same_results(lab["head"].home / "spread", lab["laptop"].home / "alone")
    busiest = most_at_once(lab["head"].home / "spread")
    assert set(busiest) == {f"{lab[name].address} gpu 0" for name in NODES}
    assert max(busiest.values()) == 2  # Halves of a GPU, although a worker has three cores.
    for name in NODES[1:]:
        assert not list(lab[name].home.glob("study")) and not list(
            lab[name].home.glob(".cache/tbsearch")
        )
    assert not list(lab["head"].folder.parent.glob("shared/*"))


def test_a_driver_on_a_worker_finds_the_autoscalers_limits(lab):
    script = "import ray; from tbsearch.search.execution import autoscaler; ray.init(); "
    script += "print('limit', autoscaler.cluster_file()['max_workers'])"
    address = f"RAY_ADDRESS={lab['head'].address}:6379"
    assert "limit 2" in lab["worker1"].run(f'. .bashrc; {address} python -c "{script}"')


def test_the_cluster_wants_its_token_and_serves_its_pages_on_loopback(lab):
    listening = lab["head"].run("ss -ltnH").split()
    assert "127.0.0.1:8265" in listening and [a for a in listening if a.endswith(":8265")] == [
        "127.0.0.1:8265"
    ]
    code, output = on_head(lab, f"RAY_AUTH_TOKEN=wrong {RUN} storage=/mnt out=refused")
    assert (
        code == 1 and "cannot be joined" in output and not (lab["head"].home / "refused").exists()
    )


def test_a_job_outlives_the_laptops_connection_with_s3_and_an_mlflow_server(lab):
    laptop, head, storer = lab["laptop"], lab["head"], lab["worker1"]
    storer.serve(f"moto_server -H {storer.address} -p 9000", 9000)
    endpoint = f"http://{storer.address}:9000"
    client = f"import boto3; s3 = boto3.client('s3', 'us-east-1', endpoint_url='{endpoint}')"
    assert on_head(lab, f"python -c \"{client}; s3.create_bucket(Bucket='runs')\"")[0] == 0
    quiet = "MLFLOW_DISABLE_TELEMETRY=true MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false"
    head.serve(f"{quiet} mlflow server --backend-store-uri sqlite:///server.db --workers 1", 5000)
    storage = (
        f"s3://runs/trials?region=us-east-1&scheme=http&endpoint_override={storer.address}:9000"
    )
    job = f"MLFLOW_TRACKING_URI=http://127.0.0.1:5000 {RUN}"
    job += f" 'storage={storage}' mlflow.enabled=true out=job"
    (head.home / "job.sh").write_text(job)
    submit = 'ray job submit --no-wait --submission-id study -- bash -c "cd ~ &&\n  bash job.sh"'
    ray(laptop, "exec", f"'{submit}'")
    assert not (head.home / "job" / "results.json").exists()
    wait_for(
        lambda: any(w in on_head(lab, "ray job status study")[1] for w in ("succeeded", "failed")),
        "the job",
        600,
    )
    assert_same_results(head.home / "job", laptop.home / "alone")

    requests = (storer.home / "service-9000.log").read_text().splitlines()
    writers = {
        line.split()[0]
        for line in requests
        if "/fold" in line and ("PUT" in line or "POST" in line)
    }
    assert lab["worker2"].address in writers
    store = MlflowClient(f"sqlite:///{head.home}/server.db")
    runs = store.search_runs([store.get_experiment_by_name("tbsearch").experiment_id])
    assert [run.info.status for run in runs] == ["FINISHED"] * 5
    assert list(head.home.glob("mlartifacts/**/results.json"))


def test_the_trials_of_a_dead_node_go_on_elsewhere_from_their_checkpoints(lab):
    head, doomed = lab["head"], lab["worker2"]
    folder = head.home / "bereaved"
    driver = head.start(f". .bashrc; {RUN} storage=/mnt out=bereaved", stdout=subprocess.DEVNULL)

    def saved_on_the_doomed_node():
        running = [t for t in trials(folder) if t.status == "running" and len(t.curve) == 2]
        return [t.name for t in running if t.curve[-1].place.startswith(doomed.address)]

    (name, *_) = wait_for(saved_on_the_doomed_node, "a trial on the second worker")
    doomed.destroy()
    assert driver.wait(600) == 0
    assert_same_results(folder, lab["laptop"].home / "alone")
    (moved,) = (trial for trial in trials(folder) if trial.name == name)
    assert [epoch.place.startswith(doomed.address) for epoch in moved.curve[::3]] == [True, False]
    assert json.loads((folder / "results.json").read_text())["trials"]["failed"] == 0


def test_ray_down_stops_the_head(lab):
    assert "gcs_server" in lab["head"].run("ps -e")
    ray(lab["laptop"], "down -y")
    wait_for(lambda: "gcs_server" not in lab["head"].run("ps -e"), "the head to stop", 60)
