"""Frost's nine feature sets at three speeds, from files, with nothing cached."""

from itertools import count, product

import librosa
import numpy as np

from benchmarks.harness import FROST, cohort, open_cohort, race
from tbsearch.features.config import FeatureConfig, Perturbation
from tbsearch.features.filterbanks import filterbank

SETS = [*product(["mel", "linear"], [80, 128, 180]), *product(["mfcc"], [13, 26, 39])]
SPEEDS = (0.9, 1.0, 1.1)


def features(scratch):
    manifest, round_ = cohort(scratch, **FROST | {"coughs": 4}), count()
    requests = [
        (FeatureConfig(kind=k, size=n), Perturbation(s)) for (k, n), s in product(SETS, SPEEDS)
    ]
    files = sorted(manifest.parent.glob("*.wav"))
    _with_librosa(files[:1])  # Its first call compiles code.
    return race(
        lambda: _with_librosa(files),
        lambda: open_cohort(manifest, scratch / f"cache{next(round_)}")[1].prefetch(requests),
        rounds=3,
    )


def _with_librosa(files):
    for kind, size in SETS:
        if kind == "linear":
            bank = filterbank("linear", size, 44100, 2048).toarray()
        else:
            bank = librosa.filters.mel(sr=44100, n_fft=2048, n_mels=size if kind == "mel" else 128)
        for file in files:
            samples, rate = librosa.load(file, sr=44100)
            for speed in SPEEDS:
                changed = librosa.resample(samples, orig_sr=rate * speed, target_sr=rate)
                frames = librosa.power_to_db(bank @ np.abs(librosa.stft(changed)) ** 2, top_db=None)
                if kind == "mfcc":
                    frames = librosa.feature.mfcc(S=frames, n_mfcc=size)
                    velocity = librosa.feature.delta(frames, width=5, mode="nearest")
                    np.vstack(
                        [frames, velocity, librosa.feature.delta(velocity, width=5, mode="nearest")]
                    )
