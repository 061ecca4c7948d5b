"""Every front end gives in onnxruntime what it gives in NumPy."""

import numpy as np
import pytest
import soxr

from tbsearch.data.audio import energy
from tbsearch.data.audio.decoding import Audio
from tbsearch.exporting import frontends
from tbsearch.exporting.energy import coughs_only, loudest
from tbsearch.exporting.fourier import power_spectrum
from tbsearch.exporting.waveform import resample
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.frontends import compute
from tbsearch.features.pooling import STATISTICS
from tests.exporting.helpers import RATE, as_function, sound

CASES = [
    *({"pool": pool} for pool in STATISTICS),
    *({"kind": kind} for kind in ("linear", "mfcc", "spectrogram", "descriptors", "level")),
    {"kind": "cepstrum", "window": 1080, "size": 16},
    {"kind": "frames", "fft": 512, "moments": True},
    {"kind": "spectrogram", "subframes": 5, "loudest": 20},
    {"window": 401, "normalise": "peak", "seconds": 0.3},
    {"pool": "mean_std", "segments": 7},
    {"kind": "embedding", "encoder": "yamnet", "layer": 2},
    {"kind": "embedding", "encoder": "yamnet", "loudest": 5000, "pool": "std"},
]


@pytest.mark.parametrize("keys", CASES, ids=str)
def test_features_are_those_of_training(keys):
    config = FeatureConfig(**{"sample_rate": RATE, "window": 400, "hop": 160, "size": 12} | keys)
    exported = as_function(lambda clip: frontends.compute(clip, RATE, [config])[config])
    clips = [sound(seconds) for seconds in (0.005, 0.06, 0.5, 2.01)]
    clips += [np.pad(clips[2], 3000), *([sound(30.05)] if keys.get("layer") else [])]
    for clip in clips:
        (expected,) = compute(Audio(clip, RATE), [(config, ORIGINAL)])
        np.testing.assert_allclose(exported(clip), expected, atol=5e-3, rtol=1e-3)


@pytest.mark.parametrize("size", [16, 37, 400, 1440, 2048])
def test_the_power_spectrum_is_numpys(size):
    frames, window = sound(1)[: 3 * size], np.hanning(size)
    exported = as_function(lambda values: power_spectrum(values.reshape(3, -1), window))
    expected = np.abs(np.fft.rfft(frames.reshape(3, -1) * window)) ** 2
    np.testing.assert_allclose(exported(frames), expected, atol=2e-6 * expected.max())


@pytest.mark.parametrize("rates", [(8000, 16000), (48000, 16000), (44100, 16000), (11025, 16000)])
def test_resampling_is_soxrs(rates):
    exported = as_function(lambda samples: resample(samples, *rates))
    for length in (5, 1000, 1001, 7003):
        samples = sound(1, rate=rates[0])[:length]
        ours, expected = exported(samples), soxr.resample(samples, *rates)
        # soxr may work in stages, and then drops what the first one rings before the start.
        np.testing.assert_allclose(ours, expected, atol=2e-3)
        np.testing.assert_allclose(ours[16:], expected[16:], atol=2e-6)


def test_coughs_are_cut_out_as_in_training():
    exported, kept = as_function(lambda samples: coughs_only(samples, RATE)), []
    clips = [sound(seconds, seed) for seed, seconds in enumerate((0.004, 0.3, 2.5, 17.0))]
    for clip in [*clips, np.concatenate([clips[1], np.zeros(9000, "f"), clips[2]]), 0 * clips[1]]:
        np.testing.assert_array_equal(exported(clip), expected := energy.coughs_only(clip, RATE))
        kept.append(len(expected) / len(clip))
    assert min(kept) < 0.6 and max(kept) == 1


def test_the_loudest_window_is_found_where_only_faint_noise_decides():
    energies = np.random.default_rng(0).uniform(0, 1e-8, 1000).astype(np.float32)
    energies[400:420] = 1
    start = energy.loudest_start(energies, 300)
    found = as_function(lambda values: loudest(values, values, 300))(energies)
    np.testing.assert_array_equal(found, energies[start : start + 300])
