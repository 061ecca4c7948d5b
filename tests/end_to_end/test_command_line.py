import ipaddress
import re
import shutil
import subprocess

import pytest
from mlflow import MlflowClient

import tbsearch
from tbsearch.results.journal import Journal
from tests.helpers import command

pytestmark = pytest.mark.ray
SEARCH = [
    "space=bilstm",
    "model.layers=1",
    "model.width=4,8",
    "train.epochs=3",
    "train.lr=1e-4,0.01",
]
SEARCH += ["search.trials=5", "search.grace=1", "synthetic.patients=36", "synthetic.coughs=2"]
OFFLINE = [
    "unshare",
    "--map-root-user",
    "--net",
    "sh",
    "-c",
    'ip link set lo up && exec "$@"',
    "sh",
]


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    """One whole run, with loopback as its only network, and every address that it used."""
    if (
        not (shutil.which("strace") and shutil.which("ip"))
        or subprocess.run([*OFFLINE, "true"]).returncode
    ):
        pytest.skip("needs strace, ip and permission to make a network namespace")
    folder = tmp_path_factory.mktemp("traced")
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-o",
        "trace",
        "-e",
        "connect,bind,sendto,sendmsg,sendmmsg",
        "-s0",
    ]
    done = command("run", *SEARCH, "out=run", prefix=[*OFFLINE, *trace], cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder, done


def addresses(trace):
    pattern = r'inet_addr\("([^"]+)"\)|inet_pton\(AF_INET6, "([^"]+)"'
    found = {ipaddress.ip_address(four or six) for four, six in re.findall(pattern, trace)}
    return {getattr(address, "ipv4_mapped", None) or address for address in found}


def test_a_local_run_listens_and_connects_on_loopback_only(traced):
    trace = (traced[0] / "trace").read_text()
    assert "bind(" in trace and "connect(" in trace
    used = addresses(trace)
    assert used and [address for address in used if not address.is_loopback] == []
    assert "htons(53)" not in trace


def test_piped_output_is_plain_and_says_that_the_data_is_synthetic(traced):
    done = traced[1]
    assert done.stderr == "" and "\x1b" not in done.stdout
    for part in (
        "15/15 trials",
        "best development AUC by fold",
        "on SYNTHETIC data",
        "tbsearch ui",
        "ASHA's first rung came after gradient step",
    ):
        assert part in done.stdout


def test_mlflow_mirrors_the_run_and_never_logs_twice(traced):
    folder = traced[0]
    result, client = tbsearch.load(folder / "run"), MlflowClient(f"sqlite:///{folder}/mlflow.db")
    assert command("resume", "run", cwd=folder).returncode == 0
    runs = client.search_runs([client.get_experiment_by_name("tbsearch").experiment_id])
    (parent,) = (run for run in runs if "mlflow.parentRunId" not in run.data.tags)
    children = [
        run for run in runs if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id
    ]
    assert len(children) == 5 and parent.info.status == "FINISHED"
    assert parent.data.metrics["test_auc"] == result.metrics.loc["auc", "mean"]
    assert all("synthetic" in run.info.run_name for run in runs)
    won = set(zip(result.winners["outer_fold"], result.winners["trial"], strict=True))
    for trial in Journal(folder / "run" / "journal.jsonl").trials:
        (child,) = (
            c for c in children if c.data.params == {k: str(v) for k, v in trial.params.items()}
        )
        curve = client.get_metric_history(child.info.run_id, f"dev_auc_fold{trial.fold}")
        assert sorted((m.step, m.value) for m in curve) == [
            (e.number, e.score) for e in trial.curve
        ]
        assert child.data.tags[f"status_fold{trial.fold}"] == trial.status
        assert (f"test_auc_fold{trial.fold}" in child.data.metrics) == (
            (trial.fold, trial.number) in won
        )
        assert ("winner" in child.data.tags) == any(n == trial.number for _, n in won)
