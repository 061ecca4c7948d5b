import ipaddress
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from mlflow import MlflowClient

import tbsearch
from tbsearch.cli.main import COMMANDS
from tbsearch.results.journal import Journal
from tests.helpers import command, make_cohort, read_rows, write_rows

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


TRACE = ["strace", "-f", "--seccomp-bpf", "-qq", "-s0"]
TRACE += ["-e", "connect,bind,sendto,sendmsg,sendmmsg"]
OTHER_COMMANDS = [
    "spaces",
    "status run",
    "resume run",
    "doctor space=logistic",
    "import folders by_class out=imported.csv",
    "check data=everyone.csv",
    "segment data=clinic.csv out=coughs.csv",
    "predict model=run data=clinic.csv out=scores.csv fold=0",
    "adapt model=run data=clinic.csv out=clinic fold=0",
    "export run out=model.onnx fold=0",
    "compare run run",
    "explain embeddings run",
    "report run",
    "audit permutation run repeats=1",
    "pretrain space=bilstm data=everyone.csv model.layers=1 model.width=4 features.kind=mel "
    "features.size=20 pretrain.epochs=1 pretrain.lr=0.01 out=weights",
    "ui",
]
ONE_AFTER_ANOTHER = """
import os, signal, sys, threading, time, urllib.request
from tbsearch.cli.main import main
from tbsearch.search.execution.runtime import ray_session

def visit_and_stop():
    while True:
        try:
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(ADDRESS)
            return os.kill(os.getpid(), signal.SIGTERM)
        except OSError:
            time.sleep(0.5)

ADDRESS = "http://127.0.0.1:5000"
threading.Thread(target=visit_and_stop, daemon=True).start()
with ray_session():
    for command in sys.argv[1:]:
        assert main(command.split()) == 0, command
"""


@pytest.fixture(scope="module")
def traced(tmp_path_factory):
    """One whole run, with loopback as its only network, and every address that it used."""
    if (
        not (shutil.which("strace") and shutil.which("ip"))
        or subprocess.run([*OFFLINE, "true"]).returncode
    ):
        pytest.skip("needs strace, ip and permission to make a network namespace")
    folder = tmp_path_factory.mktemp("traced")
    done = command("run", *SEARCH, "out=run", prefix=[*OFFLINE, *TRACE, "-o", "trace"], cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder, done


def addresses(trace):
    pattern = r'inet_addr\("([^"]+)"\)|inet_pton\(AF_INET6, "([^"]+)"'
    found = {ipaddress.ip_address(four or six) for four, six in re.findall(pattern, trace)}
    return {getattr(address, "ipv4_mapped", None) or address for address in found}


def assert_loopback_only(trace):
    assert "bind(" in trace and "connect(" in trace
    used = addresses(trace)
    assert used and [address for address in used if not address.is_loopback] == []
    assert "htons(53)" not in trace


def test_a_local_run_listens_and_connects_on_loopback_only(traced):
    assert_loopback_only((traced[0] / "trace").read_text())


def test_no_other_command_reaches_out_or_stores_an_id_of_the_machine(traced):
    assert {words.split()[0] for words in OTHER_COMMANDS} == set(COMMANDS) - {"run"}
    shutil.copytree(traced[0], ".", dirs_exist_ok=True)
    rows = read_rows(make_cohort(Path.cwd(), seed=1, patients=40, coughs=2))
    rows = rows.assign(patient="x" + rows["patient"])
    write_rows(rows, "everyone.csv")
    write_rows(rows.query("label == '0'"), "clinic.csv")
    Path("by_class/1/ann").mkdir(parents=True)
    shutil.copy(rows["path"][0], "by_class/1/ann")
    (home := Path("home").absolute()).mkdir()
    # onnxruntime also keeps quiet where a variable says that it runs in CI.
    kept = ("PATH", "PYTHONPATH", "TBSEARCH_CACHE", "HF_HOME", "RAY_ADDRESS")
    environment = {name: os.environ[name] for name in kept if name in os.environ}
    environment |= {"HOME": str(home), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    environment["MLFLOW_TRACKING_URI"] = f"sqlite:///{Path.cwd()}/mlflow.db"
    words = [sys.executable, "-c", ONE_AFTER_ANOTHER, *OTHER_COMMANDS]
    done = subprocess.run(
        [*OFFLINE, *TRACE, "-o", "trace", *words],
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "17 families of networks train on the CPU" in done.stdout
    assert_loopback_only(Path("trace").read_text())
    assert [path for path in home.rglob("*") if path.is_file()] == []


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
