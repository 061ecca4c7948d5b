"""What the detectors cost: to train, and on an hour of audio."""

import subprocess
import sys
import time

import numpy as np
import soundfile
import soxr
from sklearn.metrics import roc_auc_score

from benchmarks.harness import REAL_DATA, one_core, peak_memory, run_command, seconds
from tbsearch.apply.segmenters import by_energy
from tbsearch.apply.yamnet_segmenter import YamnetSegmenter
from tbsearch.config.settings import DataSettings, SyntheticSettings
from tbsearch.data.cache import ArrayCache
from tbsearch.data.marks.marked_dataset import load_marked_dataset
from tbsearch.data.synthetic import synthetic_manifest
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.protocol.candidate import Candidate
from tbsearch.spaces.configuration import configure
from tbsearch.stats.events import event_counts, event_metrics
from trainables.examples import FrameExamples
from trainables.learners.factory import make_learner

NETWORKS = {
    "bigru": ("detect_bigru", {"model.width": 64}, 39),
    "cnn_bigru": ("detect_cnn", {"model.cell": "gru"}, 65 * 16),
    "crnn": ("detect_crnn", {"model.layers": 2, "features.subframes": 4}, 40 * 4),
    "sincnet_bigru": ("detect_sincnet", {"model.cell": "gru", "model.scale": "erb"}, 1024),
}
"""Space, keys, and the values in a frame."""
_CLIPS = 12
_FRAMES = 192


def detectors(scratch):
    """Seconds of one core to train on 10,000 frames once."""
    rng = np.random.default_rng(0)
    figures = {}
    for name, (space, keys, width) in NETWORKS.items():
        (point,) = configure(space, keys, demo=False).space.grid
        clips = list(rng.normal(size=(_CLIPS, _FRAMES, width)).astype(np.float32))
        labels = list(rng.integers(2, size=(_CLIPS, _FRAMES)))
        learner = make_learner(Candidate.from_params(point.params).model)
        with one_core():
            learner.begin(FrameExamples(clips, np.ones(_CLIPS, int), np.arange(_CLIPS), labels), 0)
            times = [seconds(lambda: learner.fit_epoch(0)) for _ in range(3)]  # noqa: B023
        figures[name] = {
            "parameters": learner.facts()["parameters"],
            "seconds": np.median(times) * 10_000 / (_CLIPS * _FRAMES),
        }
    return figures


def segment_hour(scratch):
    """The whole command on 48 kHz stereo, with the twelve inner models of a default run."""
    run_command(scratch, "bigru", "space=detect_bigru", "model.width=128", "train.epochs=2")
    folder = synthetic_manifest(scratch, SyntheticSettings(), 1, marked=True).parent
    sounds = np.concatenate([soundfile.read(file)[0] for file in sorted(folder.glob("*.wav"))])
    minute = np.column_stack([soxr.resample(sounds[: 60 * 16000], 16000, 48000)] * 2)
    figures = {}
    for minutes in (15, 60):
        with soundfile.SoundFile(audio := scratch / f"{minutes}.wav", "w", 48000, 2) as file:
            for _ in range(minutes):
                file.write(minute)
        for name, model in (("bigru", [f"model={scratch / 'bigru'}"]), ("energy", [])):
            words = ["segment", *model, f"data={audio}", f"out={scratch}/{name}{minutes}.csv"]
            began = time.perf_counter()
            with subprocess.Popen([sys.executable, "-m", "tbsearch", *words]) as process:
                peak = peak_memory(process)
            if process.returncode:
                raise RuntimeError(f"{words} failed")
            speed = 60 * minutes / (time.perf_counter() - began)
            figures[f"{name}, {minutes} min"] = {"times_real_time": speed, "peak_gb": peak / 1e9}
    return figures


def untrained_segmenters(scratch):
    """The frame AUC and event F1 of the segmenters that need no training, on real recordings."""
    manifest = read_manifest(REAL_DATA / "coughvid-segmented/recordings.csv", None, False)
    dataset = load_marked_dataset(manifest, ArrayCache(scratch, 1e10), False, DataSettings())
    figures = {}
    for name, segmenter in (("energy", by_energy), ("yamnet", YamnetSegmenter())):
        found = list(map(segmenter, dataset.rows["path"]))
        pairs = list(zip(dataset.events, found, strict=True))
        labels = [
            ((spans[:, :1] <= f.times) & (f.times < spans[:, 1:])).any(axis=0) for spans, f in pairs
        ]
        counts = np.sum([event_counts(spans, f.events) for spans, f in pairs], axis=0)
        figures[name] = {
            "frame_auc": roc_auc_score(
                np.concatenate(labels), np.concatenate([f.scores for f in found])
            ),
            **{f"event_{metric}": float(value) for metric, value in event_metrics(counts).items()},
        }
    confidences = [f.confidence for f in found]
    return figures | {"cough_probability_auc": roc_auc_score(dataset.rows["label"], confidences)}
