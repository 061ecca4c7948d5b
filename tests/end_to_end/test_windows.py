"""What works on Windows, tested by hiding from our code the names that only POSIX systems have."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import tbsearch
from tbsearch.cli.main import main
from tbsearch.features.encoders.loading import is_class_name
from tests.helpers import POOLED, ROOT, write_space

# Libraries keep the names: they choose their code by the real system.
SITECUSTOMIZE = """
import os, select, signal, socket, sys

def hide(module, names):
    hidden = {name: vars(module).pop(name) for name in names.split() if name in vars(module)}
    def for_libraries(name):
        caller = sys._getframe(1).f_code.co_filename
        if name not in hidden or caller.startswith(OURS):
            raise AttributeError(f"module '{module.__name__}' has no attribute '{name}'")
        return hidden[name]
    module.__getattr__ = for_libraries

hide(os, "sysconf nice fork getuid geteuid getgid getpgid killpg setsid sched_getaffinity statvfs "
         "getloadavg uname fchmod chown pread mkfifo O_DIRECTORY O_NOFOLLOW O_NONBLOCK")
hide(signal, "SIGKILL SIGHUP SIGPIPE SIGALRM SIGUSR1 alarm pthread_sigmask")
hide(select, "select poll epoll")
hide(socket, "AF_UNIX")
"""
COMMANDS = """
import sys, warnings
from tbsearch.cli.main import main
# Windows would decode such a file as Windows-1252.
warnings.filterwarnings("error", category=EncodingWarning, module="tbsearch|trainables")
sys.exit(max(main(command.split()) for command in sys.argv[1:]))
"""


def test_the_commands_that_need_no_ray_work(search, cohort):
    space = write_space(model={"name": "ridge"}, features=POOLED)
    keys = {"out": "run", "folds.kind": "holdout", "mlflow.enabled": True}
    search(space, keys)
    Path("site").mkdir()
    ours = tuple(str(ROOT / package) for package in ("tbsearch", "trainables"))
    Path("site/sitecustomize.py").write_text(f"OURS = {ours}\n{SITECUSTOMIZE}")
    commands = [
        f"check data={cohort}",
        f"predict model=run data={next(cohort.parent.rglob('*.wav'))} out=scores.csv",
        f"segment data={next(cohort.parent.rglob('*.wav'))} out=coughs.csv",
        "export run out=model.onnx",
        "report run",
        "status run",
    ]
    variables = {"PYTHONPATH": f"{Path('site').absolute()}{os.pathsep}{ROOT}"}
    done = subprocess.run(
        [sys.executable, "-X", "warn_default_encoding", "-c", COMMANDS, *commands],
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "MLflow is behind" not in done.stdout
    assert all(Path(name).exists() for name in ("scores.csv", "model.onnx", "run/report.html"))


def test_a_search_says_to_use_wsl(monkeypatch, capsys):
    from tbsearch.search.execution import runtime

    monkeypatch.setattr(runtime, "sys", type("Windows", (), {"platform": "win32"}))
    with pytest.raises(tbsearch.InputError, match="inside WSL"):
        tbsearch.run("logistic", out="run")
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["doctor"]) == 2 and "inside WSL" in capsys.readouterr().err
    assert not Path("run").exists()


def test_a_drives_path_is_no_class_name():
    assert is_class_name("my.models:Encoder") and not is_class_name(r"C:\models\whisper")
