"""What the scripts that store a release's files share.

Usage: python -m tests.compatibility.record_formatN FOLDER COMMAND...
COMMAND runs the released `tbsearch`. FOLDER is new, and is named after the release's format.
"""

import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tests.compatibility.cohorts import write_cohorts

PATIENTS, RECORDINGS = "data=patients/synthetic.csv", "data=recordings/synthetic.csv"
STRANGERS = "data=strangers/synthetic.csv"
_KEPT = ("spaces", "jobs", "expected")


@contextmanager
def workplace(target):
    """Yield a folder with the cohorts. Then copy what was made there, without its own path."""
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch).resolve()
        write_cohorts(work)
        for folder in _KEPT:
            (work / folder).mkdir()
        yield work
        for folder in _KEPT:
            unneeded = shutil.ignore_patterns("logs", ".lock")
            shutil.copytree(work / folder, target / folder, ignore=unneeded)
        for file in target.rglob("config.yaml"):
            text = file.read_text().replace(f"{work}/spaces/../", "")
            file.write_text(text.replace(f"{work}/", "").replace(str(work), "."))


def stop_midway(command, work, lines):
    """Run the search into `jobs/stopped`, and stop it once its journal has so many lines."""
    journal = work / "jobs" / "stopped" / "journal.jsonl"
    words = [*command, "out=jobs/stopped"]
    with subprocess.Popen(words, cwd=work, stdout=subprocess.DEVNULL) as driver:
        while not journal.exists() or journal.read_text().count("\n") < lines:
            assert driver.poll() is None, "the search ended before it could be stopped"
            time.sleep(0.01)
        driver.terminate()
