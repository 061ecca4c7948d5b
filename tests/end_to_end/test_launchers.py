"""Whatever started a local run, and whatever it has set for Ray, the run copies no data."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.helpers import POOLED, QUICK, command, write_space

pytestmark = pytest.mark.ray
FOR_ANOTHER_RAY = {
    "RAY_USE_TLS": "1",
    "RAY_AUTH_MODE": "k8s",
    "RAY_REDIS_ADDRESS": "127.0.0.1:1",
    "RAY_OVERRIDE_RESOURCES": '{"CPU": 0}',
    "RAY_RUNTIME_ENV_HOOK": "absent.hook",
    "RAY_JOB_CONFIG_JSON_ENV_VAR": json.dumps({"runtime_env": {"working_dir": "."}}),
    "RAY_LOGGING_CONFIG_ENCODING": "unknown",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "1",
    "RAY_max_grpc_message_size": "1",
    "RAY_AIR_LOCAL_CACHE_DIR": "elsewhere",
    "RAY_TMPDIR": "/proc/unwritable",
    "TUNE_RESULT_DIR": "elsewhere",
}


@pytest.mark.skipif(sys.platform != "linux", reason="names a folder under /proc")
def test_a_run_under_uv_and_another_rays_variables_works_and_copies_nothing(cohort):
    project, scratch = Path("project").absolute(), Path("scratch").absolute()
    shutil.copytree(cohort.parent, project)
    scratch.mkdir()
    (project / "pyproject.toml").write_text('[project]\nname = "study"\nversion = "0"\n')
    # Ray looks only for a parent process that was started as `uv run`. A shell stands in for it.
    (project / "run").write_text('"$@"\nexit $?\n')
    (scratch / "uv").symlink_to("/bin/sh")
    space = write_space(project / "space.yaml", model={"name": "logistic"}, features=POOLED)
    places = {"TMPDIR": str(scratch), "PATH": f"{scratch}:{os.environ['PATH']}"}
    done = command(
        *("run", f"space={space}", f"data={cohort.name}", "out=first"),
        *(f"{key}={value}" for key, value in QUICK.items()),
        prefix=["uv", "run"],
        cwd=project,
        env=os.environ | places | FOR_ANOTHER_RAY,
    )
    assert done.returncode == 0, done.stderr
    assert (scratch / "ray").is_dir() and not (project / "elsewhere").exists()
    assert [p for p in scratch.rglob("*") if p.suffix in (".wav", ".csv", ".zip")] == []
