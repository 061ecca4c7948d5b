import numpy as np

from tbsearch.data.audio.energy import cough_spans

RATE = 16000
NOISE = np.random.default_rng(0).normal(0, 0.1, 9000).astype(np.float32)


def tone(hertz, seconds=0.5):
    return np.sin(2 * np.pi * hertz * np.arange(RATE * seconds) / RATE).astype(np.float32)


def test_the_energy_segmenter_finds_bursts():
    clip = np.concatenate([NOISE / 100, tone(500, 0.25), NOISE / 100, tone(700, 0.25) / 2])
    np.testing.assert_allclose(cough_spans(clip, RATE), [(9000, 13000), (22000, 26000)], atol=900)
