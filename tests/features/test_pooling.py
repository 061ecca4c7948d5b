import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from tbsearch.data.audio.decoding import Audio
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.frontends import compute
from tbsearch.features.pooling import STATISTICS, pool


def pooled(frames, name):
    config = FeatureConfig(sample_rate=16000, hop=160, pool=name)
    return pool(frames, config).reshape(-1, frames.shape[1])


@given(st.integers(1, 40), st.integers(0, 100))
def test_statistics_are_numpys_for_any_length(length, seed):
    frames = np.random.default_rng(seed).normal(size=(length, 3)).astype(np.float32)
    for name in STATISTICS:
        assert pooled(frames, name).shape == (len(STATISTICS[name]), 3)
        assert np.isfinite(pooled(frames, name)).all()
    np.testing.assert_allclose(
        pooled(frames, "percentiles"), np.percentile(frames, [10, 50, 90], axis=0), atol=1e-5
    )
    np.testing.assert_allclose(
        pooled(np.repeat(frames, 3, 0), "thirds").mean(0), frames.mean(0), atol=1e-5
    )


def test_thirds_and_differentials_follow_a_ramp():
    ramp = np.arange(9.0)[:, None] * [1, -2]
    assert pooled(ramp, "thirds").tolist() == [[1, -2], [4, -8], [7, -14]]
    assert pooled(ramp, "differentials").tolist() == [[1, 2], [0, 0]]


@pytest.mark.parametrize(("hertz", "band"), [(3, "2 to 4 Hz"), (12, "8 to 16 Hz")])
def test_a_tremolo_lands_in_its_modulation_band_with_its_power(hertz, band):
    frames = 5 + 2 * np.sin(2 * np.pi * hertz * np.arange(400) / 100)[:, None]
    powers = np.exp(pooled(frames, "modulation")[:, 0])
    assert STATISTICS["modulation"][powers.argmax()].startswith(band)
    assert 2 * powers.max() == pytest.approx(frames.var(), rel=0.01)


def test_cepstral_peaks_find_a_voices_pitch_and_none_in_noise():
    config = FeatureConfig(kind="cepstrum", sample_rate=8000, window=512, size=16, pool="mean")
    noise = np.random.default_rng(0).normal(0, 0.01, 8000)
    voice = signal.sawtooth(2 * np.pi * 125 * np.arange(8000) / 8000) + noise
    (voiced,), (noisy,) = (
        compute(Audio(s.astype(np.float32), 8000), [(config, ORIGINAL)])[0] for s in (voice, noise)
    )
    assert np.exp(voiced[-1]) == pytest.approx(125, rel=0.05) and voiced[-2] > 2 * noisy[-2]


def test_peak_normalisation_makes_features_independent_of_gain():
    samples = np.random.default_rng(0).normal(0, 0.1, 4000).astype(np.float32)
    request = FeatureConfig(sample_rate=8000, normalise="peak", size=8), ORIGINAL
    loud, quiet, silent = (
        compute(Audio(gain * samples, 8000), [request])[0] for gain in (1, 0.01, 0)
    )
    np.testing.assert_allclose(loud, quiet, atol=1e-3)
    assert np.isfinite(silent).all()
