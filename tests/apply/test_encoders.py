"""A saved model is scored with the very encoder that it was trained with, or not at all."""

import json
import os
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

import tbsearch
from tbsearch.features.encoders.interface import AS_GIVEN
from tests.helpers import write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def search_with(search, encoder, pad):
    features = {"kind": "embedding", "encoder": encoder, "pad": pad, "layer": 1, "pool": "mean"}
    space = write_space(model={"name": "ridge"}, features=features | {"sample_rate": 16000})
    return search(space, {"folds.kind": "holdout"}).path


def change_a_weight(folder):
    weights = load_file(file := Path(folder, "model.safetensors"))
    weights["encoder.conv1.bias"] += 1
    save_file(weights, file, {"format": "pt"})


@pytest.mark.parametrize("pad", [False, True])
def test_a_replaced_folder_is_refused_and_a_moved_one_can_be_named(search, published, cohort, pad):
    run = search_with(search, shutil.copytree(published / "whisper", "own"), pad)
    expected = tbsearch.predict(run, cohort).table
    shutil.copytree("own", "moved")
    change_a_weight("own")
    for use in (
        lambda: tbsearch.predict(run, cohort),
        lambda: tbsearch.predict(run, cohort, encoder="own"),
        lambda: tbsearch.export(run, "model.onnx"),
        lambda: mlflow.pyfunc.load_model(str(run / "models/fold_0")),
    ):
        with pytest.raises(tbsearch.InputError, match="has other weights than the model"):
            use()
    shutil.rmtree("own")
    with pytest.raises(tbsearch.InputError, match=r"(?s)encoder is missing.*Give encoder=PATH"):
        tbsearch.predict(run, cohort)
    assert tbsearch.predict(run, cohort, encoder="moved").table.equals(expected)


def test_a_model_keeps_its_revision_when_the_hub_moves_on(search, published, cohort):
    repository = Path(os.environ["HF_HOME"], "hub", "models--lab--moving")
    (repository / "refs").mkdir(parents=True)

    def publish(commit):
        (repository / "refs" / "main").write_text(commit)
        return shutil.copytree(published / "whisper", repository / "snapshots" / commit)

    publish("a" * 40)
    run = search_with(search, "lab/moving", pad=False)
    (recorded,) = json.loads((run / "models/fold_0/model.json").read_text())["encoders"]
    assert recorded["revision"] == "a" * 40
    change_a_weight(publish("b" * 40))
    tested = tbsearch.load(run).predictions
    scores = tbsearch.predict(run, cohort).table.set_index("patient")["score"]
    np.testing.assert_allclose(scores[tested["patient"]], tested["score"], atol=1e-5)
    assert tbsearch.export(run, "model.onnx").largest_difference < 1e-4


def test_a_model_of_an_earlier_format_feeds_its_module_as_it_was_trained(search, cohort):
    """Those formats ignored a module's `sample_rate`, and recorded no encoder."""
    name = "tests.own_models:RateEncoder"
    run = search_with(search, name + AS_GIVEN, pad=True)
    file = run / "models/fold_0/model.json"
    stored = json.loads(file.read_text().replace(AS_GIVEN, ""))
    del stored["encoders"]
    file.write_text(json.dumps(stored | {"format": 2}))
    tested = tbsearch.load(run).predictions
    scores = tbsearch.predict(run, cohort).table.set_index("patient")["score"]
    np.testing.assert_allclose(scores[tested["patient"]], tested["score"], atol=1e-6)
