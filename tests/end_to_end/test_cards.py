"""Whole commands on a workstation whose cards are fakes, through a Ray of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import tbsearch
from tbsearch.results.journal import Journal
from tests.helpers import QUICK, ROOT, write_space

pytestmark = pytest.mark.ray
SPACE = {
    "model": {"name": "tcn", "depth": 1, "width": {"choice": [2, 3]}},
    "features": {"kind": "embedding", "encoder": "tests.own_models:RateEncoder"},
    "train": {"epochs": 2, "lr": 0.01, "batch_size": 99},
    "folds": {"outer": 2, "inner": 2},
    "search": {"scheduler": "none"},
    "synthetic": {"patients": 24, "coughs": 1, "seconds": 0.15},
}


def on_cards(cards, *words):
    """Return the finished process, and the card and process id of everything that used one."""
    log = Path("cards.log").absolute()
    log.touch()
    variables = {"FAKE_CARDS": cards, "FAKE_CARDS_LOG": str(log), "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-m", "tests.fake_cards", *words],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=600,
    )
    return done, [line.split() for line in log.read_text().splitlines()]


def search_on(cards, *words):
    keys = [f"{key}={value}" for key, value in QUICK.items()]
    space = f"space={write_space(**SPACE)}"
    done, uses = on_cards(cards, "run", space, "out=run", "cache.dir=cache", *keys, *words)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    trials = Journal(Path("run/journal.jsonl")).trials
    assert [trial.status for trial in trials] == ["complete"] * 4
    return done.stdout, uses, {trial.curve[-1].place for trial in trials}


def test_bad_cards_are_named_once_and_the_search_is_that_of_a_sound_machine(cluster):
    output, uses, places = search_on("full,ecc,good", "train.precision=bfloat16")
    assert places == {"127.0.0.1 gpu 2"}
    assert output.count("set aside GPU 0") == output.count("set aside GPU 1") == 1
    assert "out of memory" in output and "ECC" in output
    assert output.count("Trials on a Tesla T4 are trained in float32") == 1
    driver = output.split()[1]
    assert uses and driver not in {process for _, process in uses}
    on_cpu = tbsearch.run("space.yaml", **QUICK)
    assert tbsearch.load("run").predictions["score"].tolist() == pytest.approx(
        on_cpu.predictions["score"].tolist(), abs=1e-5
    )


@pytest.mark.slow
def test_without_a_good_card_the_search_ends_on_the_cores():
    output, _, places = search_on("illegal")
    assert places == {"127.0.0.1"}
    assert output.count("set aside GPU 0") == output.count("No GPU is left") == 1


@pytest.mark.slow
def test_encoders_and_the_scoring_of_winners_use_every_card():
    _, uses, _ = search_on("good,good", "synthetic.seconds=6", "train.random_crop=50")
    # One process for the encoder and one for scoring on each, and the trials' on one of them.
    assert sorted(sum(card == number for card, _ in uses) for number in "01") == [2, 3]


def test_the_doctor_tells_each_cards_condition():
    done, _ = on_cards("good,full,illegal", "doctor", f"space={write_space(**SPACE)}")
    assert done.stdout.count("\nOn GPU ") == 3, done.stdout
    good, full, illegal = done.stdout.split("\nOn GPU ")[1:]
    assert "Tesla T4, 16 GB, without bfloat16" in good
    assert "17 families of networks: within" in good and "The encoder: within" in good
    assert "A search would set it aside" in full and "nvidia-smi" in full
    assert "failed   bilstm cannot be trained: CUDA error: an illegal memory access" in illegal
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert not list(Path().glob("tbsearch-doctor-*"))
