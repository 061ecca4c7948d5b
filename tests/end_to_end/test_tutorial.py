"""The tutorials' commands print what their pages show."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import REAL_DATA, ROOT, needs_real_data

NUMBER = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")


def clone():
    """Lay the recordings out as their repository has them."""
    rows = pd.read_csv(REAL_DATA / "covid19-cough/as-published.csv")
    Path("covid").mkdir()
    Path("covid/raw").symlink_to(REAL_DATA / "covid19-cough/raw")
    listed = {"filename": rows["path"].str.removeprefix("raw/"), "covid19": rows["label"] == 1}
    pd.DataFrame(listed | {"source": rows["site"]}).to_json("covid/metadata.json", orient="records")


def shape(text):
    """Text without its figures and spacing, which differ from machine to machine."""
    return " ".join(NUMBER.sub("#", text).split())


def follow(page):
    """Run a page's commands, and return the number of passages that their output had."""
    environment = {k: v for k, v in os.environ.items() if k != "HF_HOME"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    text = (ROOT / "docs" / page).read_text()
    printed = ""
    checked = 0
    for kind, block in re.findall(r"```(sh|text)\n(.*?)```", text, re.DOTALL):
        if kind == "sh":
            script = re.sub(r"git clone .*", "", block)
            words = ["bash", "-e", "-c", script]
            done = subprocess.run(words, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            printed = shape(done.stdout)
        else:
            for passage in block.split("..."):
                assert shape(passage) in printed
                checked += 1
    return checked


@needs_real_data
@pytest.mark.slow
def test_from_public_recordings_to_a_model(hub):
    hub("openai/whisper-base")
    clone()
    assert follow("tutorial.md") > 10
    assert Path("model.card.md").exists()


@pytest.mark.slow
def test_from_a_study_to_a_new_clinic(hub):
    hub("openai/whisper-base")
    shutil.copy(ROOT / "docs" / "make_study.py", ".")
    assert follow("tutorial-clinic.md") > 10
    before = pd.read_csv("before.csv")["decision"].sum()
    assert pd.read_csv("after.csv")["decision"].sum() < before
