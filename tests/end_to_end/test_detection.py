"""Frame labels, detectors, events, and the commands that use them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch.apply import segmenters
from tbsearch.cli.main import main
from tbsearch.data.audio import decoders
from tbsearch.data.audio import decoding as audio
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.frontends import compute
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats.events import event_counts
from tests.browser import look_at_report
from tests.helpers import (
    QUICK,
    open_dataset,
    read_rows,
    write_rows,
)


@pytest.fixture(scope="module")
def run(cluster, recordings, tmp_path_factory):
    keys = {
        "model.width": 8,
        "train.batch_size": 4,
        "train.epochs": 6,
        "train.lr": 0.02,
        "folds.outer": 2,
        "folds.inner": 2,
        "protocol.final": True,
    }
    return tbsearch.run(
        "detect_bigru", recordings, out=tmp_path_factory.mktemp("detector"), **keys, **QUICK
    )


def marks(file):
    return np.loadtxt(file, usecols=(0, 1), ndmin=2) if Path(file).read_text() else np.empty((0, 2))


def test_frame_figures_follow_from_the_label_files(run, recordings):
    rows, frames = read_rows(recordings), run.predictions
    for row, own in frames.groupby("row"):
        spans, times = marks(rows["events"][row - 2]), own["time"].to_numpy()[:, None]
        assert (
            own["label"].tolist()
            == ((spans[:, 0] <= times) & (times < spans[:, 1])).any(1).tolist()
        )
    for name, part in (("metrics", frames), ("audible_metrics", frames.query("audible == 1"))):
        expected = [roc_auc_score(f["label"], f["score"]) for _, f in part.groupby("outer_fold")]
        assert run.summary[name]["auc"]["mean"] == pytest.approx(np.mean(expected))
    assert 0.2 < frames["audible"].mean() < 1 and run.summary["event_metrics"]["f1"]["mean"] > 0.85
    assert "Without silent frames" in tbsearch.report(run.path).read_text()


def test_segment_repeats_a_folds_scores_and_writes_a_manifest_that_runs(run, recordings, search):
    words = f"segment model={run.path} fold=1 data={recordings}"
    words += " out=new/coughs.csv scores=s.csv labels=l joined=j"
    assert main(words.split()) == 0
    rows, scores = read_rows(recordings), pd.read_csv("s.csv")
    assert list(scores) == ["path", "time", "score"]
    scores["path"] = [str(Path(path).resolve()) for path in scores["path"]]
    counts = []
    for row, own in run.predictions.query("outer_fold == 1").groupby("row"):
        path = Path(rows["path"][row - 2])
        again = scores[scores["path"] == str(path)]
        np.testing.assert_allclose(again[["time", "score"]], own[["time", "score"]], atol=1e-5)
        found = marks(f"l/{path.stem}.txt")
        counts.append(event_counts(marks(rows["events"][row - 2]), found))
        if len(found):
            assert soundfile.info(f"j/{path.stem}.wav").duration == pytest.approx(
                np.diff(found).sum(), abs=1e-3
            )
    hits, _, marked = np.sum(counts, axis=0)
    assert run.folds["event.recall"][1] == pytest.approx(hits / marked)

    assert list(pd.read_csv("new/coughs.csv"))[:6] == [
        "path",
        "start",
        "end",
        "patient",
        "label",
        "site",
    ]
    keys = {"search.trials": 1, "features.sample_rate": 16000, "folds.kind": "holdout"}
    assert len(search("logistic", keys, "new/coughs.csv").cohort) == len(
        pd.read_csv("new/coughs.csv")
    )
    assert len(open_dataset("j/manifest.csv").clips) > 25


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_its_report_says_what_segment_does(run):
    assert "The coughs that segment finds" in look_at_report(tbsearch.report(run.path))["text"]


def test_segment_uses_the_final_model_by_default(run, recordings):
    for name, fold in {"default": None, "final": "final", "mean": "all"}.items():
        tbsearch.segment(recordings, run.path, fold=fold, scores=f"{name}.csv")
    default, final, mean = (pd.read_csv(f"{n}.csv")["score"] for n in ("default", "final", "mean"))
    assert default.equals(final) and not default.equals(mean) and final.corr(mean) > 0.8


def test_a_long_recording_read_in_blocks_scores_as_if_whole(run, recordings, monkeypatch):
    sounds = np.concatenate([soundfile.read(path)[0] for path in read_rows(recordings)["path"]])
    soundfile.write("long.wav", np.column_stack([soxr.resample(sounds, 16000, 22050)] * 2), 22050)
    model = SavedModel.load(run.folder.model(0))
    (features,) = compute(
        audio.decode(Path("long.wav").read_bytes()), [(model.candidate.features, ORIGINAL)]
    )
    monkeypatch.setattr(segmenters, "_BLOCK_FRAMES", 512)
    monkeypatch.setattr(decoders, "_BLOCK", 50_000)
    assert len(features) > 3 * 512
    expected = model.scores(lambda _: [features]).mean(axis=0)
    np.testing.assert_allclose(
        segmenters.ModelSegmenter([model])("long.wav").scores, expected, atol=1e-4
    )


def test_check_measures_each_file_and_says_why_rows_go(run, recordings):
    rows = read_rows(recordings).head(7).drop(columns="events")
    cough, rate = soundfile.read(rows["path"][0])
    square = np.sign(np.sin(np.arange(rate) / 20)) * np.repeat([0.5, 0.05], rate // 2)
    sounds = {"quiet": 1e-3 * cough, "clipped": square, "hiss": cough[: rate // 6]}
    for row, (name, samples) in enumerate(sounds.items(), 3):
        soundfile.write(f"{name}.wav", samples, rate, "FLOAT")
        rows.loc[row, "path"] = f"{name}.wav"
    rows.loc[6, "path"] = "gone.wav"
    manifest = write_rows(rows)
    assert main(["check", f"data={manifest}"]) == 2
    with pytest.warns(UserWarning, match="SYNTHETIC"):
        keys = {"min_cough": 0.5, "data.near_copies": "ignore"}  # The quiet file is a copy.
        found = tbsearch.check(manifest, model=run.path, out="clean.csv", **keys)
    files, dropped = found.files, pd.read_csv("clean.dropped.csv").set_index("row")["cause"]
    assert files["volume_db"][0] == pytest.approx(20 * np.log10(np.abs(cough).max()))
    assert files["clipping_ratio"][[0, 4]].tolist() == pytest.approx([0, 0.5], abs=0.01)
    assert files["cough_probability"][0] > 0.8 and files["cough_to_background_db"][:3].notna().all()
    for row, cause in {
        5: "volume_db",
        6: "clipping_ratio",
        7: "cough_probability",
        8: "not exist",
    }.items():
        assert cause in dropped[row]
    assert len(open_dataset("clean.csv").clips) == 3 and found.sites["patients"].tolist() == [
        3,
        3,
        6,
    ]


def test_segment_warns_of_people_whom_the_detector_was_trained_on(run, recordings):
    rows = read_rows(recordings)[["path", "patient"]]
    tested = rows["patient"].isin(run.predictions.query("outer_fold == 0")["patient"])
    trained = rows[~tested].head(2).assign(patient=lambda two: [two["patient"].iloc[0], "renamed"])
    with pytest.warns(UserWarning) as heard:
        tbsearch.segment(write_rows(pd.concat([rows[tested].head(2), trained])), run.path, fold=0)
    (text,) = (str(w.message) for w in heard if "whom it now cuts" in str(w.message))
    assert "trained on 2 patients" in text and "renamed" in text
