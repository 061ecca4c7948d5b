"""The tutorial's commands, on the recordings that it downloads."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import REAL_DATA, ROOT, needs_real_data

PAGE = (ROOT / "docs" / "tutorial.md").read_text()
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


@needs_real_data
@pytest.mark.slow
def test_its_commands_print_what_it_shows(hub):
    hub("openai/whisper-base")
    environment = {k: v for k, v in os.environ.items() if k != "HF_HOME"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    clone()
    printed, checked = "", 0
    for kind, block in re.findall(r"```(sh|text)\n(.*?)```", PAGE, re.DOTALL):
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
    assert checked > 10 and Path("model.card.md").exists()
