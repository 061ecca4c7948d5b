"""Things die, fill up and collide, and the results stay those of an undisturbed run."""

import errno
import json
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import ray
from mlflow import MlflowClient

import tbsearch
from tbsearch.cli.main import main
from tbsearch.results.folder import RunFolder
from tbsearch.search.budget import Budget
from tbsearch.search.fold_search import FoldSearch
from tests.cluster.hosts import network, wait_for
from tests.cluster.searches import assert_same_results, trials
from tests.helpers import COMMAND, POOLED, QUICK, SMALL_FEATURES, write_space

SPACE = {
    "model": {"name": "logistic", "C": {"low": 1e-3, "high": 100, "log": True}},
    "features": POOLED,
    "folds": {"outer": 2, "inner": 2},
    "search": {"sampler": "tpe", "trials": 6, "startup": 2, "parallel": 1},
    "report": {"enabled": False},
    "protocol": {"bootstrap": 100},
}
WAIT_AT = """
import signal, sys, time, pathlib, pkgutil
from tbsearch.cli.main import main

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it ignored.
owner, _, name = sys.argv[1].rpartition(".")
owner, calls = pkgutil.resolve_name(owner), []
original = getattr(owner, name)

def wait(*arguments):
    calls.append(1)
    if len(calls) == int(sys.argv[2]):
        pathlib.Path("waiting").touch()
        while not pathlib.Path("signalled").exists():
            time.sleep(0.01)
    return original(*arguments)

setattr(owner, name, wait)
sys.exit(main(sys.argv[3:]))
"""
STAGES = {
    "features": ("tbsearch.features.frontends._compute", "50"),
    "search": ("tbsearch.search.fold_search:FoldSearch.record", "7"),
    "sealed": ("tbsearch.workflow.search.evaluate", "1"),
}


@pytest.fixture(scope="module")
def calm(cluster, cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calm")
    space = write_space(folder / "space.yaml", **SPACE, data=str(cohort))
    return space, tbsearch.run(space, out=folder / "run", **QUICK).path


def logged_runs(uri):
    """Each run's status and its number of points on fold 0's curve."""
    store = MlflowClient(uri)
    runs = store.search_runs([store.get_experiment_by_name("tbsearch").experiment_id])
    return [
        (r.info.status, len(store.get_metric_history(r.info.run_id, "dev_auc_fold0"))) for r in runs
    ]


def assert_logged_once(uri, searches=1):
    statuses, points = zip(*logged_runs(uri), strict=True)
    assert statuses == ("FINISHED",) * 13 * searches and sum(points) == 6 * searches


STOPS = [
    pytest.param(
        stage,
        stop,
        id=f"{stage}-{stop.name}",
        marks=[] if (stage, stop) == ("search", signal.SIGKILL) else pytest.mark.slow,
    )
    for stage in STAGES
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL)
]


@pytest.mark.parametrize(("stage", "stop"), STOPS)
def test_a_stopped_driver_leaves_no_process_and_resumes(calm, stage, stop):
    words = [*STAGES[stage], "run", f"space={calm[0]}", "out=run", "cache.dir=cache"]
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", WAIT_AT, *words], **options) as driver:
        wait_for(lambda: Path("waiting").exists() or driver.poll() is not None, stage)
        family = psutil.Process(driver.pid).children(recursive=True)
        assert family and tbsearch.status("run").state == "running"
        with pytest.raises(tbsearch.InputError, match="in use by a running tbsearch"):
            tbsearch.resume("run")
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if stop == signal.SIGINT else os.kill)(driver.pid, stop)
        Path("signalled").touch()
        errors = driver.communicate()[1].decode()
    if stop != signal.SIGKILL:
        assert (
            driver.returncode == 1 and errors.startswith("Stopped.") and "Traceback" not in errors
        )
    wait_for(lambda: not any(map(is_alive, family)), "the driver's processes to end", 45)
    assert tbsearch.status("run").state == "stopped"
    finished = [trial for trial in trials(Path("run")) if trial.status != "running"]
    assert len(finished) == {"features": 0, "search": 6, "sealed": 12}[stage]

    tbsearch.resume("run")
    assert_same_results("run", calm[1])
    assert all(trial in trials(Path("run")) for trial in finished)
    assert_logged_once(f"sqlite:///{Path.cwd()}/mlflow.db")
    assert tbsearch.status("run").state == "finished"


@pytest.mark.parametrize("runs", [1, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.ray
def test_no_process_outlives_a_run_that_ends_normally(cohort, runs):
    """One worker is frozen as the search ends, like one that hangs while it exits."""
    script = """
import psutil, sys, tbsearch
from tbsearch.workflow.promotion import Promotion
seal, family = Promotion.seal, []
def freeze_a_worker(self):
    family.extend(psutil.Process().children(recursive=True))
    for worker in [p for p in family if "ray::" in p.name()][: sys.argv[1] == "0"]:
        worker.suspend()
    seal(self)
Promotion.seal = freeze_a_worker
tbsearch.run("space.yaml", search={"trials": 2, "parallel": 2}, mlflow={"enabled": False})
print(len(family), *(p.pid for p in family))
"""
    write_space(**SPACE, data=str(cohort))
    for run in range(runs):
        count, *pids = subprocess.check_output([sys.executable, "-c", script, str(run)]).split()
        assert int(count) > 2
        wait_for(lambda: not any(map(pid_is_alive, pids)), "the run's processes to end", 5)  # noqa: B023


def pid_is_alive(pid):
    try:
        return is_alive(psutil.Process(int(pid)))
    except psutil.NoSuchProcess:
        return False


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_search_goes_on_while_the_mlflow_server_is_down_and_catches_up_later(calm, monkeypatch):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://{}:{}".format(*reserved.getsockname()))
        with pytest.warns(UserWarning, match="MLflow is behind"):
            tbsearch.run(calm[0], out="run")
    assert_same_results("run", calm[1])
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{Path.cwd()}/other.db")
    tbsearch.resume("run")
    assert_logged_once(uri)


@pytest.mark.slow
def test_a_search_goes_on_while_mlflows_database_is_locked(calm):
    MlflowClient(uri := f"sqlite:///{Path.cwd()}/mlflow.db").search_experiments()
    database = sqlite3.connect("mlflow.db")
    database.execute("BEGIN EXCLUSIVE")
    with pytest.warns(UserWarning, match="MLflow is behind"):
        tbsearch.run(calm[0], out="run")
    database.close()
    assert_same_results("run", calm[1])
    tbsearch.resume("run")
    assert_logged_once(uri)


@pytest.mark.slow
def test_two_searches_at_once_share_a_cache_a_store_and_mlflow(calm):
    words = [*COMMAND, "run", f"space={calm[0]}", "cache.dir=cache", "storage=store"]
    drivers = [subprocess.Popen([*words, f"out={out}"], stdout=subprocess.DEVNULL) for out in "aab"]
    assert sorted(driver.wait(600) for driver in drivers) == [0, 0, 2]
    for out in "ab":
        assert_same_results(out, calm[1])
    assert_logged_once(f"sqlite:///{Path.cwd()}/mlflow.db", searches=2)
    assert not list(Path("store").iterdir())


def test_torn_cache_entries_are_computed_again(calm):
    tbsearch.run(calm[0], **QUICK, **{"cache.dir": "cache", "search.trials": 1})
    entries = sorted(Path("cache").rglob("*.entry"))
    assert {entry.parts[1] for entry in entries} == {"audio", "features", "fingerprints"}
    for number, entry in enumerate(entries):
        data = entry.read_bytes()
        entry.write_bytes(data[:-9] if number % 2 else data[:-9] + bytes(b ^ 1 for b in data[-9:]))
    tbsearch.run(calm[0], out="run", **QUICK, **{"cache.dir": "cache"})
    assert_same_results("run", calm[1])


@pytest.mark.slow
@pytest.mark.parametrize(("key", "size"), [("cache.dir", "100k"), ("out", None), ("storage", "4k")])
@pytest.mark.tune
def test_a_full_disk_is_a_clear_error_and_the_run_can_be_finished(cluster, tmp_path, key, size):
    space = {"model": {"name": "bilstm", "width": {"choice": [4, 6]}}, "features": SMALL_FEATURES}
    space |= {
        "train": {"epochs": 3, "lr": 0.01},
        "folds": {"kind": "holdout"},
        "synthetic": {"patients": 20},
    }
    keys = QUICK | {"search.scheduler": "none", "search.checkpoint_seconds": 0}
    expected = tbsearch.run(write_space(**space), **keys)
    # For the run folder, room to begin and no more.
    size = size or expected.folder.fingerprints.stat().st_size + 40_000
    words = " ".join(f"{k}={v}" for k, v in ({"out": "run"} | keys | {key: "disk/here"}).items())
    with network(tmp_path, ["host"], with_source=["host"]) as hosts:
        host, out = hosts["host"], "disk/here" if key == "out" else "run"
        write_space(host.home / "space.yaml", **space | {"data": "study/synthetic.csv"})
        shutil.copytree(
            Path(expected.folder.read_config().data.manifest).parent, host.home / "study"
        )
        host.run(f"mkdir disk; mount -t tmpfs -o size={size} tmpfs disk")
        code, output = host.attempt(f"tbsearch run space=space.yaml {words}")
        assert code == 1 and "disk/here" in output and "No space left" in output, output
        assert "Traceback" not in output
        host.run("mount -o remount,size=100m disk")
        again = f"run space=space.yaml {words}" if key == "cache.dir" else f"resume {out}"
        host.run(f"tbsearch {again}; cp -r {out} finished")
    assert_same_results(host.home / "finished", expected.path)


def test_an_extension_is_recorded_and_equals_the_longer_search(calm, monkeypatch):
    first = tbsearch.run(calm[0], out="run", **QUICK, **{"search.trials": 3})
    for keys, message in [({"trials": 2}, "cannot become 2"), ({"time": "1h"}, "has tried all")]:
        with pytest.raises(tbsearch.InputError, match=message):
            tbsearch.resume("run", search=keys)

    def fail(path, target):
        raise OSError(errno.EIO, "stopped while setting the old results aside")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="aside"):
        patch.setattr(Path, "rename", fail)
        tbsearch.resume("run", search={"trials": 6})
    assert not RunFolder(Path("run")).finished
    (warning,) = set(tbsearch.resume("run").summary["warnings"]) - set(first.summary["warnings"])
    assert "extended after its test results had been opened (search.trials from 3 to 6)" in warning
    assert_same_results("run", calm[1])
    assert json.loads(Path("run/earlier/1/results.json").read_text()) == first.summary


@pytest.mark.tune
def test_ctrl_c_gives_the_callers_ray_its_cores_back(search, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(FoldSearch, "record", interrupt)
    with pytest.raises(KeyboardInterrupt) as held:
        search(write_space(**SPACE))
    wait_for(lambda: ray.available_resources().get("CPU") == 2, f"the cores, after {held}", 60)


def test_a_spent_time_budget_still_gives_every_fold_a_winner(calm, capsys):
    result = tbsearch.run(calm[0], out="run", **QUICK, **{"search.time": "0.001s"})
    assert result.trials["outer_fold"].tolist() == [0, 1] == result.winners["outer_fold"].tolist()
    assert "ended the search before all" in result.summary["warnings"][0]
    assert main(["status", "run"]) == 0 and "2/12 trials" in capsys.readouterr().out
    extended, shortcut = tbsearch.resume("run", search={"time": "1h"}).summary["warnings"]
    assert "search.time from 0.001 to 3600)" in extended
    assert "was extended" in extended and "peak level alone" in shortcut
    assert_same_results("run", calm[1])


@pytest.mark.slow
@pytest.mark.tune
def test_time_running_out_abandons_trials_that_can_be_taken_up_later(search, monkeypatch):
    model = {"name": "tests.own_models:Slow", "pause": {"choice": [0, 1]}}
    space = write_space(model=model, features=SMALL_FEATURES, train={"epochs": 20, "lr": 0.01})
    keys = {"folds.kind": "holdout", "search.scheduler": "none", "search.time": "1h", "out": "run"}
    keys["search.parallel"] = 2

    def once_a_trial_is_complete(budget):
        return 7200 * any(trial.status == "complete" for trial in trials(Path("run")))

    with monkeypatch.context() as patch:
        patch.setattr(Budget, "used", property(once_a_trial_is_complete))
        assert search(space, keys).trials["model.pause"].tolist() == [0]
    assert len(tbsearch.status("run").unfinished) == 1
    assert tbsearch.resume("run", search={"time": "9h"}).trials["epochs"].tolist() == [20, 20]
