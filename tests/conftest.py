import os
import subprocess
import sys
import tempfile
from functools import cache
from itertools import count
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests import checkpoints
from tests.helpers import QUICK, make_cohort, read_rows, write_noise, write_rows

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
_ENVIRONMENT = {k: v for k, v in os.environ.items() if k not in ("HF_HUB_OFFLINE", "HF_HOME")}
_DOWNLOAD = """
import sys
from huggingface_hub import snapshot_download
files = ["config.json", "preprocessor_config.json", "model.safetensors"]
print(snapshot_download(sys.argv[1], allow_patterns=files))
"""


def pytest_configure(config):
    """No test touches the user's cache, MLflow store or cluster; only `hub` a model hub.

    This runs before test modules are imported: the hub's client reads its variables only then.
    """
    scratch = tempfile.TemporaryDirectory()
    config.add_cleanup(scratch.cleanup)
    home = Path(scratch.name)
    os.environ.update(
        TBSEARCH_CACHE=str(home / "cache"),
        HF_HUB_OFFLINE="1",
        HF_HOME=str(home / "hub"),
        TORCH_HOME=str(home / "torch"),
        RAY_ADDRESS="local",
        # Or a stray call would start a Ray with its defaults, which contacts outside addresses.
        RAY_ENABLE_AUTO_CONNECT="0",
        MLFLOW_DISABLE_TELEMETRY="true",
    )
    os.environ.pop("MLFLOW_TRACKING_URI", None)


def pytest_collection_modifyitems(items):
    for item in items:
        if "cluster" in item.fixturenames:
            item.add_marker(pytest.mark.ray)


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The arrays here are small, and more threads only get in each other's way."""
    torch.set_num_threads(1)
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """The manifest of a small synthetic cohort with a strong effect."""
    return make_cohort(
        tmp_path_factory.mktemp("cohort"), patients=80, coughs=1.5, effect=5, seconds=0.2
    )


@pytest.fixture(scope="session")
def recordings(tmp_path_factory):
    """The manifest of synthetic recordings with marked coughs."""
    return make_cohort(tmp_path_factory.mktemp("recordings"), marked=True, patients=30, coughs=3)


@pytest.fixture(scope="session")
def published(tmp_path_factory):
    """Small checkpoints in the formats in which the real ones are published."""
    return checkpoints.save_all(tmp_path_factory.mktemp("published"))


@pytest.fixture(scope="session")
def hub():
    """Return a function that downloads a published model to the user's cache, and gives its folder.

    It skips the test if the model is neither cached nor within reach.
    """

    @cache
    def folder_of(name):
        done = subprocess.run(
            [sys.executable, "-c", _DOWNLOAD, name],
            env=_ENVIRONMENT,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            pytest.skip(f"{name} cannot be downloaded: {done.stderr[-200:]}")
        return Path(done.stdout.strip())

    return folder_of


@pytest.fixture(scope="session")
def cluster():
    """Start one private Ray for all searches, and yield `run_experiment` as the product has it."""
    from tbsearch.search.execution import tune_runner
    from tbsearch.search.execution.runtime import ray_session
    from tests.in_process import run_in_process

    with ray_session(num_cpus=2, num_gpus=0), pytest.MonkeyPatch.context() as patch:
        through_tune = tune_runner.run_experiment
        patch.setattr(tune_runner, "run_experiment", run_in_process)
        yield through_tune


@pytest.fixture(autouse=True)
def tune_if_marked(request, monkeypatch):
    if request.node.get_closest_marker("tune"):
        run = request.getfixturevalue("cluster")
        monkeypatch.setattr("tbsearch.search.execution.tune_runner.run_experiment", run)


@pytest.fixture
def search(cluster, cohort, tmp_path):
    import tbsearch

    numbers = count()

    def run(space, keys=None, data=cohort):
        return tbsearch.run(
            space, data, **{"out": tmp_path / f"run{next(numbers)}", **QUICK, **(keys or {})}
        )

    return run


@pytest.fixture(scope="session")
def noisy(tmp_path_factory):
    return make_cohort(
        tmp_path_factory.mktemp("noisy"), patients=60, coughs=2, effect=1, seconds=0.2
    )


@pytest.fixture
def corpus():
    """Coughs of strangers, and noise."""
    coughs = read_rows(make_cohort(Path.cwd(), seed=9, patients=10, coughs=1))["path"]
    paths = [*coughs, *(write_noise(f"noise{n}.wav", n) for n in range(10))]
    return write_rows(
        pd.DataFrame({"path": paths, "patient": range(20), "label": [1] * 10 + [0] * 10}),
        "corpus.csv",
    )
