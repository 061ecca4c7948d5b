"""Frame labels, detectors, events, and the commands that use them."""

from pathlib import Path

import librosa
import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr
import torch
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid
from scipy import signal, sparse
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch.apply import detector
from tbsearch.cli.main import main
from tbsearch.data import audio
from tbsearch.data.events import read_events
from tbsearch.features.config import Augmentation, FeatureConfig, Perturbation
from tbsearch.features.frontends import compute
from tbsearch.protocol.detection import EventRule, choose_event_rule, event_counts, frame_labels
from tbsearch.protocol.development import DevelopmentRows, DevelopmentView
from tbsearch.results.saved_model import SavedModel
from tests.helpers import (
    QUICK,
    REAL_DATA,
    needs_real_data,
    open_dataset,
    read_rows,
    write_noise,
    write_rows,
)
from trainables.examples import Examples
from trainables.learner import ModelSpec, Workbench, load_learner, make_learner
from trainables.networks.sincnet import SincFilters, filtered
from trainables.recipe import Recipe

NETWORKS = {
    "bigru": ({"width": 4}, 6, 1),
    "frame_cnn": ({"cell": "gru", "width": 4}, 36, 4),
    "crnn": ({"width": 4, "channels": 2}, 16, 2),
    "sincnet": ({"cell": "gru", "width": 4, "filters": 4, "channels": 4, "dense": 8}, 400, 1),
    "tests.own_models:FrameLinear": ({}, 6, 1),
}


@pytest.fixture(scope="module")
def run(cluster, recordings, tmp_path_factory):
    keys = {
        "model.width": 8,
        "train.batch_size": 4,
        "train.epochs": 6,
        "train.lr": 0.02,
        "folds.outer": 2,
        "folds.inner": 2,
    }
    return tbsearch.run(
        "detect_bigru", recordings, out=tmp_path_factory.mktemp("detector"), **keys, **QUICK
    )


def marks(file):
    return np.loadtxt(file, usecols=(0, 1), ndmin=2) if Path(file).read_text() else np.empty((0, 2))


@pytest.mark.parametrize(
    "form", ["long_textgrid", "short_textgrid", "utf-16", "audacity", "commas"]
)
def test_label_files_read_alike(form):
    spans = [(0.5, 0.75, "Cough 1"), (1.0, 1.5, "cough 2")]
    if form in ("audacity", "commas"):
        text = "0.5\t0.75\tCough 1\r\n\\\t100.0\t900.0\r\n\r\n1.0\t1.5\tcough 2\r\n"
        Path("marks").write_text(text.replace(".", ",") if form == "commas" else text)
    else:
        grid = textgrid.Textgrid()
        grid.addTier(textgrid.IntervalTier("sounds", spans, 0, 2))
        grid.addTier(textgrid.PointTier("notes", [(0.1, "door")], 0, 2))
        grid.save("marks", form.replace("utf-16", "long_textgrid"), includeBlankSpaces=True)
        Path("marks").write_text(
            Path("marks").read_text(), "utf-16" if form == "utf-16" else "utf-8"
        )
    assert read_events(Path("marks")) == [(0.5, 0.75, "cough 1"), (1.0, 1.5, "cough 2")]


def test_faults_in_labels_are_listed_by_row_and_kinds_are_never_guessed():
    files = {
        "good": "0.2\t0.6\tcough",
        "late": "0.2\t9\tcough",
        "words": "from\tto",
        "point": "1\t1",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    rows = pd.DataFrame(
        {"events": [*files, "gone", "", ""], "label": [1, 1, 1, 1, 1, 1, 0], "start": 0.3}
    )
    rows["path"] = [write_noise(f"{n}.wav", n, 1) for n in rows.index]
    with pytest.raises(tbsearch.InputError) as refusal:
        open_dataset(write_rows(rows), marked=True)
    causes = [
        "ends at 9 s",
        "line 1: expected a start",
        "not a stretch",
        "cannot be read",
        "events is empty",
    ]
    for row, (line, cause) in enumerate(
        zip(str(refusal.value).splitlines()[1:], causes, strict=True), 3
    ):
        assert f"row {row}:" in line and cause in line

    manifest = write_rows(rows.iloc[[0, -1]])
    Path("good").write_text("0.4 0.5 class 1\n0.6 0.7 class 2\n0.8 0.9 class 1")
    with pytest.raises(tbsearch.InputError, match="several kinds of sound: class 1, class 2"):
        open_dataset(manifest, marked=True)
    assert len(open_dataset(manifest, marked=True, event_labels="class 1").events[0]) == 2
    Path("good").write_text("0.2\t0.6\tcough\n0.7\t0.9\tspeech")
    with pytest.raises(tbsearch.InputError, match="several kinds of sound: cough, speech"):
        open_dataset(manifest, marked=True)
    coughs, none = open_dataset(manifest, marked=True, event_labels="Cough").events
    assert coughs.tolist() == [[0, pytest.approx(0.3)]] and not len(none)


@needs_real_data
def test_the_real_recordings_have_the_papers_coughs():
    dataset = open_dataset(REAL_DATA / "coughvid-segmented" / "recordings.csv", marked=True)
    assert (len(dataset.events), sum(map(len, dataset.events))) == (295, 683)


@pytest.mark.parametrize("speed", [0.9, 1.0, 1.1])
def test_a_frame_is_labelled_by_its_centre_at_any_speed(speed):
    config = FeatureConfig(kind="frames", sample_rate=16000, window=1024, hop=768)
    times = np.arange(64000) / 16000
    sound = audio.Audio(((times >= 2.5) & (times < 3.3)).astype(np.float32), 16000)
    changes = [change for change, _ in Augmentation(speed=True).copies()]
    versions = {change: compute(sound, [(config, change)]) for change in changes}
    rows = DevelopmentRows(np.array([1]), np.array([0]), np.array([-1]), [np.array([[2.5, 3.3]])])
    examples = DevelopmentView(rows, versions, config.step).training(0, Augmentation(speed=True))
    place = changes.index(Perturbation(speed))
    assert examples.frame_labels[place].tolist() == (examples.clips[place][:, 512] > 0.5).tolist()


def test_subframes_are_librosas_spectrogram_of_each_frame():
    samples = np.random.default_rng(0).normal(size=4000).astype(np.float32)
    config = FeatureConfig(
        kind="spectrogram", sample_rate=16000, window=1024, hop=768, subframes=16
    )
    (ours,) = compute(audio.Audio(samples, 16000), [(config, Perturbation())])
    frame = np.pad(samples[2 * 768 - 512 : 2 * 768 + 512], 32)
    theirs = np.abs(librosa.stft(frame, n_fft=128, hop_length=64, center=False)) ** 2
    assert ours.shape == (6, 16 * 65)
    np.testing.assert_allclose(ours[2].reshape(16, 65).T, 10 * np.log10(theirs), atol=0.01)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_frames_score_depends_on_neither_its_batch_nor_saving(name):
    params, width, subframes = NETWORKS[name]
    rng, lengths = np.random.default_rng(0), [1, 9, 30, 700]
    clips = [rng.normal(size=(n, width)).astype(np.float32) for n in lengths]
    examples = Examples(clips, np.ones(4, int), np.arange(4), [np.arange(n) % 2 for n in lengths])
    recipe = Recipe(task="detection", lr=1e-3, crop=20)
    learner = make_learner(
        spec := ModelSpec(name, params, recipe, specaugment=True, subframes=subframes)
    )
    learner.begin(examples, 0)
    learner.fit_epoch(0)
    together, restored = learner.predict(clips), load_learner(spec, learner.state())
    assert len(together) == sum(lengths) and together.std() > 1e-6
    np.testing.assert_allclose(
        together, np.concatenate([restored.predict([c]) for c in clips]), atol=2e-6
    )

    elsewhere = make_learner(spec, Workbench("meta"))  # Any read from that device raises.
    elsewhere.begin(examples.take(np.arange(3)), 0)
    assert elsewhere.step(np.arange(3), 1e-3, 0, rng).is_meta


@pytest.mark.parametrize(
    ("scale", "warp"),
    [
        ("erb", lambda f: 21.4 * np.log10(4.37 * f / 1000 + 1)),
        ("mel", lambda f: librosa.hz_to_mel(f, htk=True)),
    ],
)
def test_sinc_filters_are_scipys_and_start_evenly_spaced_on_their_scale(scale, warp):
    bank = SincFilters(80, scale).requires_grad_(False)
    (low, high), taps = (side.numpy() for side in bank.cutoffs()), bank()
    np.testing.assert_allclose(warp(high) - warp(low), (warp(8000) - warp(30)) / 80, rtol=1e-3)
    theirs = signal.firwin(251, [low[40], high[40]], pass_zero=False, fs=16000)
    np.testing.assert_allclose(taps[40], theirs / theirs[125], atol=1e-4)
    frames = torch.randn(3, 500, generator=torch.Generator().manual_seed(0))
    expected = torch.conv1d(frames[:, None], taps[:, None]).transpose(1, 2)
    torch.testing.assert_close(filtered(frames, taps), expected, atol=1e-4, rtol=1e-4)


@given(st.integers(0, 10_000))
def test_onsets_are_paired_as_often_as_they_can_be(seed):
    marked, found = np.sort(np.random.default_rng(seed).uniform(0, 3, (2, 9)))
    near = sparse.csr_array(np.abs(marked[:, None] - found) <= 0.2)
    most = (sparse.csgraph.maximum_bipartite_matching(near) >= 0).sum()
    assert event_counts(marked[:, None], found[:, None]) == (most, 9, 9)


def test_the_event_rule_closes_gaps_and_drops_blips_when_development_data_calls_for_it():
    marked = np.array([[1.0, 1.6], [3.0, 3.6]])
    scores = 0.1 + 0.8 * frame_labels(marked, 100, 0.05)
    scores[[26, 66]], scores[[5, 85]] = 0.1, 0.9
    assert len(EventRule(0.5, 1, 0).events(scores, 0.05)) == 6
    found = choose_event_rule([scores], [marked], 0.05).events(scores, 0.05)
    np.testing.assert_allclose(found, marked, atol=0.08)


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


def test_a_long_recording_read_in_blocks_scores_as_if_whole(run, recordings, monkeypatch):
    sounds = np.concatenate([soundfile.read(path)[0] for path in read_rows(recordings)["path"]])
    soundfile.write("long.wav", np.column_stack([soxr.resample(sounds, 16000, 22050)] * 2), 22050)
    model = SavedModel.load(run.folder.model(0))
    (features,) = compute(
        audio.decode(Path("long.wav").read_bytes()), [(model.candidate.features, Perturbation())]
    )
    monkeypatch.setattr(detector, "_BLOCK_FRAMES", 512)
    monkeypatch.setattr(audio, "_BLOCK", 50_000)
    assert len(features) > 3 * 512
    expected = model.member_scores([features]).mean(axis=0)
    np.testing.assert_allclose(detector.Detector([model])("long.wav").scores, expected, atol=1e-4)


def test_without_a_model_loud_bursts_are_found_and_steady_noise_is_not():
    samples = np.random.default_rng(0).normal(0, 0.002, 48000 * 4)
    Path("in").mkdir()
    samples[-24000:] = 0  # Padding is no measure of the noise.
    soundfile.write("in/noise.wav", samples, 48000)
    soundfile.write("in/silence.wav", 0 * samples, 48000)
    for start in (1, 2.5):
        samples[int(start * 48000) :][:14400] *= 100
    soundfile.write("in/two.wav", samples, 48000)
    with pytest.warns(UserWarning, match="No cough was found for 2 patients"):
        table = tbsearch.segment("in")
    assert table["patient"].tolist() == ["two", "two"]
    np.testing.assert_allclose(table[["start", "end"]], [[1, 1.3], [2.5, 2.8]], atol=0.05)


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
        found = tbsearch.check(manifest, model=run.path, min_cough=0.5, out="clean.csv")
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
