"""A synthetic study's model at a clinic whose recorder is brighter, as positives' coughs are."""

import json
import shutil
from pathlib import Path

import mlflow
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import soundfile
from scipy.signal import lfilter

import tbsearch
from tbsearch import InputError
from tbsearch.cli.main import main
from tbsearch.results.saved_model import SavedModel
from tests.apply.clinic import STUDY, hiss, write_people
from tests.helpers import POOLED, QUICK, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NEGATIVES, POSITIVES, LATER = range(200, 260, 2), range(201, 261, 2), range(300, 400)


def brighter(clip, take):
    return lfilter([0.7, -0.45], 1, clip)


@pytest.fixture(scope="module")
def home(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    space = write_space(folder / "space.yaml", model={"name": "ridge"}, features=POOLED)
    keys = {"threshold": "sensitivity:0.9", "conformal": 0.95, "calibration": "platt"}
    keys |= {"protocol.final": True, "train.scale": "standard"}
    study = write_people(range(100), folder=folder)
    return tbsearch.run(space, study, out=folder / "run", **QUICK | keys)


@pytest.fixture(scope="module")
def people(tmp_path_factory):
    groups = {"negatives": NEGATIVES, "both": [*NEGATIVES, *POSITIVES], "later": LATER}
    folder = tmp_path_factory.mktemp("clinic")
    return {name: write_people(own, brighter, folder=folder) for name, own in groups.items()}


@pytest.fixture(scope="module")
def clinic(home, people):
    """Adapted on negatives alone, from a copy of the run that is then deleted."""
    copy = Path(shutil.copytree(home.path, home.path.with_name("copy")))
    adapted = tbsearch.adapt(copy, people["negatives"], home.path.with_name("clinic"))
    assert contents(copy) == contents(home.path)
    shutil.rmtree(copy)
    return adapted


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def rates(model, manifest, **keys):
    metrics = tbsearch.predict(model, manifest, **keys).summary["metrics"]
    return metrics["sensitivity"]["mean"], metrics["specificity"]["mean"]


def test_negatives_restore_the_specificity_on_other_people(home, clinic, people):
    at_home = rates(home.path, write_people(LATER))
    assert rates(home.path, people["later"])[1] < at_home[1] - 0.4
    assert rates(clinic.path, people["later"]) == pytest.approx(at_home, abs=0.15)


def test_the_calibration_and_the_unsure_answers_move_and_the_weights_do_not(home, clinic, people):
    before, after = (tbsearch.predict(m, people["later"]) for m in (home.path, clinic.path))
    assert before.table["score"].rank().equals(after.table["score"].rank())
    assert before.table["score"].mean() > 0.8 and abs(after.table["score"].mean() - 0.5) < 0.1
    coverage = [p.summary["conformal"]["negative_coverage"]["mean"] for p in (before, after)]
    assert coverage[0] < 0.6 < 0.85 < coverage[1]
    weights = [
        (m / "models/final/weights.safetensors").read_bytes() for m in (home.path, clinic.path)
    ]
    assert weights[0] == weights[1]


def test_predict_leads_to_adapt_and_is_then_content(home, people, capsys):
    assert main(["predict", f"model={home.path}", f"data={people['negatives']}", "out=a.csv"]) == 0
    advice = capsys.readouterr().out.splitlines()[-1].partition(": tbsearch ")[2].split()
    assert advice[0] == "adapt" and main(advice) == 0
    said = capsys.readouterr().out
    assert "UNVERIFIED" in said and "30 more positives" in said and "The threshold rose" in said
    later = tbsearch.predict("clinic", people["later"])
    assert "cohort_differs" not in later.summary and (later.table["warning"] == "").mean() > 0.9
    assert tbsearch.predict("clinic", write_people(LATER)).summary["cohort_differs"]


def test_no_figure_is_of_the_people_who_set_the_threshold(clinic, people):
    text = (clinic.path / "adaptation.json").read_text()
    assert clinic.summary == json.loads(text) and "person-" not in text
    assert "metrics" not in clinic.summary and clinic.summary["sensitivity"] == "unverified"
    renamed = pd.read_csv(people["both"]).assign(patient=lambda rows: "x" + rows["patient"])
    renamed.to_csv("renamed.csv", index=False)
    again = tbsearch.predict(clinic.path, "renamed.csv").summary
    assert len(again["seen_in_training"]) == 30 and "metrics" not in again
    assert "UNVERIFIED" in again["warnings"][-1]
    report = tbsearch.predict(clinic.path, people["later"], out="s.csv").report.read_text()
    assert "adapted to the clinic on 30 negatives" in report and "model clinic" in report


def test_export_and_mlflow_decide_as_predict_does_and_say_what_is_unverified(clinic, people):
    rows = pd.read_csv(people["later"]).head(30)
    expected = tbsearch.predict(clinic.path, people["later"]).table.head(10)
    with pytest.warns(UserWarning, match="UNVERIFIED"):
        served = mlflow.pyfunc.load_model(clinic.path / "models/final").predict(rows)
    pd.testing.assert_frame_equal(served, expected, atol=1e-5)
    exported = tbsearch.export(clinic.path, "clinic.onnx")
    session = onnxruntime.InferenceSession("clinic.onnx")
    for (_, own), decision in zip(rows.groupby("patient"), expected["decision"], strict=True):
        audio = np.array([soundfile.read(path, dtype="float32")[0] for path in own["path"]])
        feed = {"audio": audio, "lengths": np.full(3, audio.shape[1])}
        assert session.run(["decision"], feed) == [decision]
    card = exported.card.read_text()
    assert "UNVERIFIED" in card and "None is of this clinic" in card
    assert "UNVERIFIED" in session.get_modelmeta().custom_metadata_map["adapted"]


def test_positives_join_in_under_any_rule_and_for_every_folds_winner(home, people):
    adapted = tbsearch.adapt(home.path, people["both"], "both", fold="all", threshold="eer")
    assert (adapted.summary["sensitivity"], adapted.summary["folds"]) == ("untested", [0, 1, 2])
    assert adapted.summary["more_positives_to_set"] == 0
    assert tbsearch.predict("both", people["later"]).summary["threshold_rule"] == "eer"
    assert min(rates("both", people["later"])) > 0.7
    assert rates("both", people["later"], threshold="specificity:0.97")[1] > 0.9
    with pytest.raises(InputError, match="adapted from 0, 1, 2 only"):
        tbsearch.predict("both", people["later"], fold="final")


def test_without_labels_it_takes_a_referral_rate_or_a_low_prevalence(home, people):
    rows = pd.read_csv(people["both"]).drop(columns="label")
    rows.head(99).to_csv("few_ill.csv", index=False)
    with pytest.raises(InputError, match=r"0 usable negatives among 33 .* referral=0\.2"):
        tbsearch.adapt(home.path, "few_ill.csv", "none")
    with pytest.raises(InputError, match=r"above 0\.2"):
        tbsearch.adapt(home.path, "few_ill.csv", "none", prevalence=0.5)
    tbsearch.adapt(home.path, "few_ill.csv", "rate", referral=0.3)
    assert tbsearch.predict("rate", "few_ill.csv").table["decision"].sum() == 10
    with pytest.raises(InputError, match="a referral rate alone"):
        tbsearch.predict("rate", "few_ill.csv", threshold="sensitivity:0.9")
    validated = tbsearch.predict("rate", people["later"], out="rate.csv")
    who, metrics = validated.summary["who"], validated.summary["metrics"]
    assert who["rule"] == "referral:0.3" and "answer" not in validated.table
    assert who["specificity"]["value"] == pytest.approx(metrics["specificity"]["mean"])
    with pytest.raises(InputError, match=r"known to be positive \(30 of 60\)"):
        tbsearch.adapt(home.path, people["both"], "picked", referral=0.2)
    tbsearch.adapt(home.path, "few_ill.csv", "low", prevalence=0.09)
    assert min(rates("low", people["later"])) > 0.6
    assert tbsearch.predict("low", "few_ill.csv").table["score"].mean() == pytest.approx(
        0.09, abs=0.06
    )


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda clip, take: np.clip(clip * 30, -1, 1), "clipped"),
        (lambda clip, take: clip * 32768, "louder"),
        (lambda clip, take: np.concatenate([clip, hiss(3e-4, 80000)]), "longer"),
        (lambda clip, take: hiss(0.1, seed=int(1e6 * np.abs(clip).max())), "steady noise"),
        (lambda clip, take: clip * 0, "nothing to score"),
    ],
)
def test_faulty_audio_is_refused(home, fault, cause):
    with pytest.raises(InputError, match=f"(?s)faulty, and not just different.*{cause}"):
        tbsearch.adapt(home.path, write_people(NEGATIVES[:12], fault), "clinic")
    assert not Path("clinic").exists()


def test_a_few_faulty_people_and_those_of_the_study_are_left_out(home, clinic, people):
    clipped = write_people([500], lambda clip, take: np.clip(clip * 30, -1, 1))
    parts = people["negatives"], clipped, write_people(STUDY[:2])
    pd.concat(map(pd.read_csv, parts)).to_csv("mixed.csv", index=False)
    with pytest.warns(UserWarning, match="faulty: 1 of 33.*person-500"):
        adapted = tbsearch.adapt(home.path, "mixed.csv", "mixed")
    assert adapted.summary["threshold"] == pytest.approx(clinic.summary["threshold"], abs=1e-5)
    assert "person-" not in json.dumps(adapted.summary)


def test_one_person_under_many_ids_is_refused_and_too_few_clips_are_said(home):
    one = pd.read_csv(write_people([200]))
    pd.concat(one.assign(patient=n) for n in range(12)).to_csv("same.csv", index=False)
    with pytest.raises(InputError, match=r"row 5: .*identical"):
        tbsearch.adapt(home.path, "same.csv", "same")
    warnings = tbsearch.adapt(home.path, write_people(NEGATIVES, takes=1), "few").summary[
        "warnings"
    ]
    assert warnings[0].startswith("30 of 30 who set the threshold: There are fewer clips")


def test_swapped_labels_are_said_without_a_figure(home):
    swapped = write_people([*NEGATIVES, *POSITIVES], label=lambda rows: 1 - rows["label"])
    warnings = tbsearch.adapt(home.path, swapped, "swapped").summary["warnings"]
    assert any("clearly less well" in warning for warning in warnings)


def test_a_model_with_clinical_columns_is_adapted_unless_their_unit_is_wrong(screen):
    in_celsius = {"temp": lambda rows: rows["temp"].astype(str) + " C"}
    with pytest.raises(InputError, match="cd4 is far outside"):
        tbsearch.adapt(screen.path, write_people(NEGATIVES, cd4=0.5, **in_celsius), "fused")
    tbsearch.adapt(screen.path, write_people(NEGATIVES, brighter, **in_celsius), "fused")
    assert min(rates("fused", write_people(LATER, brighter, **in_celsius))) > 0.6
    feverish = write_people(temp=lambda rows: (rows["temp"] + 1).round(1).astype(str) + " C")
    summary = tbsearch.predict(screen.path, feverish).summary
    assert "temp (+" in summary["warnings"][-1] and "cohort_differs" not in summary
    assert "fused" in SavedModel.load(Path("fused/models/final")).tables


def test_an_adapted_model_is_no_run(clinic, people):
    for use in (tbsearch.load, tbsearch.resume, tbsearch.report):
        with pytest.raises(InputError, match="is an adapted model"):
            use(clinic.path)
    with pytest.raises(InputError, match="Adapt the original"):
        tbsearch.adapt(clinic.path, people["later"], "again")


def test_a_number_is_a_threshold(home, people):
    prediction = tbsearch.predict(home.path, write_people(), threshold=0.3, out="s.csv")
    table = prediction.table
    assert table["decision"].equals((table["score"] >= 0.3).astype(int))
    assert (
        prediction.summary["threshold"] == 0.3 and "given as 0.3" in prediction.report.read_text()
    )
    exported = tbsearch.export(home.path, "m.onnx", threshold="0.30")
    tested = home.predictions.query("label == 1")
    found = (tested["score"] >= 0.3).groupby(tested["outer_fold"]).mean().mean()
    assert exported.threshold == pytest.approx(0.3, abs=1e-5)
    assert f"sensitivity {found:.3f}" in exported.card.read_text()
    for wrong in (30, "nan", "0,3"):
        with pytest.raises(InputError, match=f"threshold={wrong}"):
            tbsearch.predict(home.path, people["later"], threshold=wrong)
