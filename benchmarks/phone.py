"""What int8 and a budget of one megabyte cost `auto` in accuracy, on the four real studies."""

import shutil
import warnings
from itertools import product

import pandas as pd

import tbsearch
from benchmarks.accuracy import QUIET, search
from benchmarks.harness import STUDIES
from tbsearch.search.execution.runtime import ray_session


def phone(scratch):
    with ray_session(), warnings.catch_warnings(action="ignore"):
        exports = pd.DataFrame(row for study in STUDIES for row in _exported(scratch, study))
        small = pd.DataFrame(
            {"study": study, **search(scratch, "auto", data, {"budget.megabytes": 1, "seed": seed})}
            for (study, data), seed in product(STUDIES.items(), range(5))
        )
    largest = ["float32_megabytes", "megabytes", "milliseconds", "largest_difference"]
    how = dict.fromkeys(largest, "max") | {"auc": "mean", "int8_auc": "mean"}
    table = exports.groupby("study").agg(how | {"changed_decisions": "sum"})
    table["auc_within_one_megabyte"] = small.groupby("study")["auc"].mean()
    return table.round(4).to_dict("index")


def _exported(scratch, study):
    """Yield the figures of each fold of one run, as int8."""
    run = tbsearch.run("auto", STUDIES[study], out=scratch / "run", **QUIET)
    for fold, counted in enumerate(run.winners["megabytes"]):
        model = tbsearch.export(run.path, run.path / f"{fold}.onnx", fold=fold, precision="int8")
        yield {"study": study, "float32_megabytes": counted, **vars(model), **vars(model.test)} | {
            "int8_auc": model.test.exported_auc
        }
    shutil.rmtree(run.path)
