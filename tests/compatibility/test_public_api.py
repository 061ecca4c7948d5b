"""The names and signatures that released programs may use."""

import inspect
import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import tbsearch
from tbsearch.apply.check import Check
from tbsearch.apply.predict import Prediction
from tbsearch.config.options import flatten
from tbsearch.config.settings import setting_keys
from tbsearch.reporting.comparison import Comparison
from tbsearch.results.config import RunConfig
from tbsearch.results.status import Status
from tbsearch.spaces.keys import COMMON_KEYS

SIGNATURES = {
    "run": "space='auto', data=None, **keys",
    "pretrain": "space, data, **keys",
    "resume": "path, **keys",
    "load": "path",
    "status": "path",
    "spaces": "",
    "import_dataset": "kind, folder, out=None, **keys",
    "check": "data, **keys",
    "segment": "data, model=None, **keys",
    "predict": "model, data, **keys",
    "adapt": "model, data, out, **keys",
    "report": "path, **keys",
    "compare": "*paths, out=None",
    "audit": "kind, path, **keys",
    "explain": "kind, path, **keys",
    "export": "path, out, **keys",
}
ATTRIBUTES = {
    tbsearch.Result: "path summary synthetic metrics folds trials winners predictions splits "
    "cohort choices",
    Check: "sites formats durations files dropped warnings synthetic",
    Prediction: "table summary",
    Comparison: "figures warnings synthetic",
    Status: "path state space synthetic progress seconds_used",
}
NAMED_IN_FILES_OR_THE_MANUAL = [
    "tbsearch.apply.pyfunc:_load_pyfunc",
    "tbsearch.cli.main:main",
    "tbsearch.errors:InputError",
    "trainables.batching:GroupCost",
    "trainables.estimators.elastic_net:ElasticNetLogistic",
    "trainables.estimators.svm:PlattSVM",
    "trainables.network:Network",
    "trainables.networks.detector:Detector",
]


def test_the_public_names_are_all_there():
    assert set(tbsearch.__all__) == {*SIGNATURES, "Result", "InputError", "SearchError"}
    assert issubclass(tbsearch.InputError, ValueError) and issubclass(
        tbsearch.SearchError, RuntimeError
    )


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_function_keeps_its_signature(name):
    parameters = inspect.signature(getattr(tbsearch, name)).parameters.values()
    assert ", ".join(str(p.replace(annotation=p.empty)) for p in parameters) == SIGNATURES[name]


@pytest.mark.parametrize("kind", ATTRIBUTES)
def test_a_result_keeps_its_attributes(kind):
    assert set(ATTRIBUTES[kind].split()) <= {*dir(kind), *kind.__annotations__}


@pytest.mark.parametrize("name", NAMED_IN_FILES_OR_THE_MANUAL)
def test_what_stored_files_and_users_models_import_stays_in_place(name):
    module, attribute = name.split(":")
    assert callable(getattr(import_module(module), attribute))


def test_every_released_key_is_still_known():
    stored = RunConfig.read(Path(__file__).parent / "format1/jobs/network/config.yaml")
    assert set(flatten(stored.settings)) <= set(setting_keys())
    model = json.loads(
        (Path(__file__).parent / "format1/jobs/network/models/fold_0/model.json").read_text()
    )
    searchable = {key for key in model["params"] if not key.startswith("model.")}
    assert searchable - {"features.subset"} <= set(COMMON_KEYS)


@pytest.mark.parametrize("first", ["tbsearch", "tbsearch.spaces.keys"])
def test_the_function_spaces_is_not_hidden_by_the_package(first):
    program = f"import {first}, tbsearch.spaces.space; print(len(tbsearch.spaces()))"
    assert int(subprocess.check_output([sys.executable, "-c", program])) == len(tbsearch.spaces())
