"""The built package, in a new environment outside the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.ray
SHIPPED = ("tbsearch", "trainables", "search_spaces")
PIP = ["-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-index", "--no-build-isolation"]
SMALL = (
    "synthetic.patients=20 folds.kind=holdout search.trials=1 train.epochs=1 mlflow.enabled=false"
)


def run(*words):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source():
    """A copy, since a build writes beside its source."""
    for name in SHIPPED:
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, "source")
    return Path("source").absolute()


def install_and_search(package):
    """The dependencies are borrowed from this environment; its link to the checkout is not."""
    run(sys.executable, "-m", "venv", "--without-pip", "new")
    (packages,) = Path("new").absolute().glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run("new/bin/python", *PIP, "install", *OFFLINE, "--force-reinstall", "--no-deps", package)
    shutil.rmtree("source")
    assert str(packages) in run("new/bin/python", "-c", "import tbsearch; print(tbsearch.__file__)")
    assert "Test AUC" in run(
        "new/bin/tbsearch", "run", "space=transformer", *SMALL.split(), "out=run"
    )
    assert Path("run/report.html").exists()


def build_wheel(source):
    run(sys.executable, *PIP, "wheel", *OFFLINE, "--no-deps", "--wheel-dir=dist", source)
    return next(Path("dist").glob("*.whl"))


def test_the_wheel_holds_every_file(source):
    files = {str(p.relative_to(source)) for name in SHIPPED for p in (source / name).rglob("*.*")}
    packed = zipfile.ZipFile(build_wheel(source)).namelist()
    assert {name for name in packed if "dist-info" not in name} == files
    assert {"tbsearch/py.typed", "trainables/py.typed"} <= files


@pytest.mark.slow
def test_it_installs_from_a_wheel(source):
    install_and_search(build_wheel(source))


@pytest.mark.slow
def test_it_installs_from_a_git_url(source):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "-m", "copy"]):
        run(*git, *words)
    install_and_search(f"git+{source.as_uri()}")
