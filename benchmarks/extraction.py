"""Frost's nine feature sets at three speeds, from files, with nothing cached."""

from itertools import count, product

import librosa
import numpy as np

from benchmarks.harness import FROST, cohort, open_cohort, race
from tbsearch.features.alterations import ORIGINAL, ClipVersion, Speed
from tbsearch.features.config import FeatureConfig
from tbsearch.features.filterbanks import filterbank

SETS = [*product(["mel", "linear"], [80, 128, 180]), *product(["mfcc"], [13, 26, 39])]
SPEEDS = (0.9, 1.0, 1.1)


def features(scratch):
    manifest = cohort(scratch, **FROST | {"coughs": 4})
    round_ = count()
    requests = [
        (FeatureConfig(kind=k, size=n), ORIGINAL if s == 1 else ClipVersion((Speed(s),)))
        for (k, n), s in product(SETS, SPEEDS)
    ]
    files = sorted(manifest.parent.glob("*.wav"))
    _with_librosa(files[:1])  # Its first call compiles code.
    return race(
        lambda: _with_librosa(files),
        lambda: open_cohort(manifest, scratch / f"cache{next(round_)}")[1].prefetch(requests),
        rounds=3,
        reading_and_checking=lambda: open_cohort(manifest, scratch / f"cache{next(round_)}"),
    )


def _with_librosa(files):
    """Each file is decoded once and resampled once for each speed, and the sets share spectra."""
    banks = {
        (kind, size): librosa.filters.mel(sr=44100, n_fft=2048, n_mels=size)
        if kind == "mel"
        else filterbank("linear", size, 44100, 2048).toarray()
        for kind, size in SETS
        if kind != "mfcc"
    }
    results = []
    for file in files:
        samples, rate = librosa.load(file, sr=44100)
        for speed in SPEEDS:
            changed = librosa.resample(samples, orig_sr=rate * speed, target_sr=rate)
            power = np.abs(librosa.stft(changed)) ** 2
            bands = {k: librosa.power_to_db(bank @ power, top_db=None) for k, bank in banks.items()}
            orders = [librosa.feature.mfcc(S=bands["mel", 128], n_mfcc=39)]
            for _ in range(2):
                orders.append(librosa.feature.delta(orders[-1], width=5, mode="nearest"))
            results += bands.values()
            results += [np.vstack([order[:size] for order in orders]) for size in (13, 26, 39)]
    return results
