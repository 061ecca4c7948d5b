"""What int8 and a budget of one megabyte cost `auto` in accuracy, on the real studies."""

import shutil
import warnings
from statistics import fmean

import numpy as np
import pandas as pd
import torch

import tbsearch
from benchmarks.accuracy import QUIET, SEEDS, search
from benchmarks.harness import STUDIES, race
from tbsearch.features.encoders.loading import load_encoder
from tbsearch.search.execution.runtime import ray_session


def int8(scratch):
    """Each fold of one run for each study. Sizes and times are the largest of the folds'."""
    with ray_session(), warnings.catch_warnings(action="ignore"):
        exports = pd.DataFrame(row for study in STUDIES for row in _exported(scratch, study))
    largest = ["float32_megabytes", "megabytes", "milliseconds", "largest_difference"]
    how = dict.fromkeys(largest, "max") | {"auc": "mean", "int8_auc": "mean"}
    return (
        exports.groupby("study").agg(how | {"changed_decisions": "sum"}).round(4).to_dict("index")
    )


def encoder(scratch):
    """Milliseconds of one core for half a second of noise: in a batch of 120 clips, and alone."""
    whisper = load_encoder("openai/whisper-base", False)
    clips = list(np.random.default_rng(0).normal(0, 0.1, (120, 8000)).astype(np.float32))
    torch.set_num_threads(1)
    times = race(
        lambda: [whisper.all_layers([clip], 16000, 3) for clip in clips],
        lambda: whisper.all_layers(clips, 16000, 3),
        rounds=3,
    )
    return {"alone_ms": times["baseline_s"] / 0.12, "in_a_batch_ms": times["ours_s"] / 0.12}


def one_megabyte(scratch):
    """The mean test AUC over the seeds of the `accuracy` case."""
    with ray_session():
        return {
            study: fmean(
                search(scratch, "auto", data, {"budget.megabytes": 1, "seed": seed})["auc"]
                for seed in SEEDS
            )
            for study, data in STUDIES.items()
        }


def _exported(scratch, study):
    """Yield the figures of each fold of one run, as int8."""
    run = tbsearch.run("auto", STUDIES[study], out=scratch / "run", **QUIET)
    for fold, counted in enumerate(run.winners["megabytes"]):
        model = tbsearch.export(run.path, run.path / f"{fold}.onnx", fold=fold, precision="int8")
        yield {"study": study, "float32_megabytes": counted, **vars(model), **vars(model.test)} | {
            "int8_auc": model.test.exported_auc
        }
    shutil.rmtree(run.path)
