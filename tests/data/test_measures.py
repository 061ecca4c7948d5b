import numpy as np
import pytest
import soxr

from tbsearch.data.audio.measures import MEASURES, measure_clip
from tbsearch.exporting import measures as in_a_graph
from tests.exporting.helpers import as_function, sound


def test_the_measures_of_a_tone_before_silence_are_those_of_theory():
    tone = 0.1 * np.sin(2 * np.pi * 700 * np.arange(16000) / 16000)
    clip = np.pad(tone, (0, 16000)).astype(np.float32) + np.float32(0.1)
    found = dict(zip(MEASURES, measure_clip(clip, 16000), strict=True))
    expected = {"log_seconds": np.log(2), "offset": 0.5, "peak_db": -20, "active": 0.5}
    # A sine is within 1% of its peak for 2 arccos(0.99) / pi of the time.
    expected |= {"band_500_1000": 0, "clipped": np.arccos(0.99) / np.pi, "band_11000_16000": -120}
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.01)


def test_a_higher_sample_rate_changes_the_measures_little():
    clip, heard = sound(1), MEASURES.index("band_5600_8000")
    low, high = measure_clip(clip, 16000), measure_clip(soxr.resample(clip, 16000, 48000), 48000)
    allowed = [2 if name == "peak_db" else 0.3 for name in MEASURES]  # Peaks lie between samples.
    assert (np.abs(high - low) < allowed)[:heard].all()


@pytest.mark.parametrize("rate", [4000, 16000, 22050, 44100])
def test_the_graph_gives_the_same_measures(rate):
    measure = as_function(lambda samples: in_a_graph.measure_clip(samples, rate))
    for seconds in (0.01, 0.3, 2):
        clip = sound(seconds, rate=rate) + np.float32(0.01)
        np.testing.assert_allclose(measure(clip), measure_clip(clip, rate), atol=0.01)
