"""A synthetic study on three recorders: which cohorts are flagged, and which threshold applies."""

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tbsearch
from tbsearch import InputError
from tbsearch.cli.main import main
from tbsearch.results.saved_model import SavedModel
from tests.apply.clinic import NEW, write_people
from tests.helpers import POOLED, SMALL_FEATURES, write_rows, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FILTERS = {"plain": [1], "dull": [0.35, 0.3], "faint": [0.1], "unseen": [0.5, -0.5]}
RIDGE = {"model": {"name": "ridge"}, "features": POOLED, "train": {"scale": "standard"}}


def on(recorder, people, column="phone"):
    def audio(clip, take):
        return lfilter(FILTERS[recorder], 1, clip)

    rows = pd.read_csv(write_people(people, audio, takes=2)).drop(columns="site")
    return rows.assign(**{column: recorder})


def study(column):
    groups = {"plain": range(24), "dull": range(24, 48), "faint": range(48, 72)}
    return write_rows(pd.concat(on(name, own, column) for name, own in groups.items()))


def shifts(model, rows):
    warnings = tbsearch.predict(model, write_rows(rows, "new.csv")).summary["warnings"]
    return [warning for warning in warnings if "as a whole" in warning or "not set on" in warning]


@pytest.mark.parametrize(("column", "keys"), [("phone", {"data.device": "phone"}), ("site", {})])
def test_the_studys_own_recorders_are_not_flagged_and_another_is(search, column, keys):
    model = search(write_space(**RIDGE), keys, study(column)).path
    for known in ("plain", "dull", "faint"):
        assert shifts(model, on(known, NEW).drop(columns="phone")) == []
    assert shifts(model, pd.concat([on("dull", NEW[:15]), on("faint", NEW[15:])])) == []
    assert len(shifts(model, on("unseen", NEW).drop(columns="phone"))) == 1
    if keys:
        shifted, named = shifts(model, pd.concat([on("plain", NEW), on("unseen", NEW)]))
        assert shifted.startswith("The people on unseen") and "the device unseen" in named


@pytest.mark.parametrize("refit", [False, True])
def test_a_run_that_left_sites_out_has_a_final_model_for_its_own_too(search, refit, capsys):
    network = {"model": {"name": "bilstm", "width": 4}, "features": SMALL_FEATURES}
    space = network | {"train": {"epochs": 2, "lr": 0.02}} if refit else RIDGE
    keys = {"folds.kind": "site", "protocol.final": True, "protocol.refit": refit}
    run = search(write_space(**space), keys | {"threshold": "sensitivity:0.9"}, study("site"))
    new, known = (SavedModel.load(run.path / "models" / n) for n in ("final", "final_known"))
    assert [len(set(model.held_out.inner)) for model in (new, known)] == [3, 4]
    assert [m.params for m in new.members] == [m.params for m in known.members]

    data = write_rows(on("dull", NEW), "new.csv")
    assert main(["predict", f"model={run.path}", f"data={data}", "out=s.csv"]) == 0
    assert "add site=known" in capsys.readouterr().out
    for site, model in (("new", new), ("known", known)):
        prediction = tbsearch.predict(run.path, data, site=site)
        assert prediction.summary["threshold"] == model.thresholds["audio"]
    assert prediction.summary["threshold_origin"].endswith("the study's own sites and devices")
    served = mlflow.pyfunc.load_model(run.path / "models/final_known").predict(pd.read_csv(data))
    np.testing.assert_allclose(served["score"], prediction.table["score"], atol=1e-5)
    exported = tbsearch.export(run.path, "m.onnx", site="known")
    assert exported.threshold == pytest.approx(known.thresholds["audio"])
    assert "for the study's own sites" in exported.card.read_text()
    with pytest.raises(InputError, match="site=known is for the final model"):
        tbsearch.predict(run.path, data, site="known", fold=0)
