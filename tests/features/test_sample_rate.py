import pytest

from tbsearch.base.progress import Listener
from tbsearch.features.sample_rate import common_rate, feature_config
from tbsearch.spaces.configuration import configure
from tbsearch.workflow.inputs import load_inputs


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ([8000] + [44100] * 19, 44100),
        ([8000] * 3 + [48000] * 7, 8000),
        ([192000], 48000),
        ([1000], 4000),
    ],
)
def test_auto_is_the_rate_that_nine_clips_in_ten_reach(rates, expected):
    assert common_rate(rates) == expected


@pytest.mark.parametrize("rate", [4000, 8000, 22050, 44100])
def test_milliseconds_follow_the_rate(rate):
    config = feature_config({"sample_rate": "auto", "window": "32ms", "hop": "10ms"}, rate)
    assert config.sample_rate == rate and config.step == pytest.approx(0.01, rel=0.01)
    assert config.window / rate == pytest.approx(0.032, rel=0.05)


def test_bands_that_the_audio_lacks_draw_a_warning(cohort):
    def warnings(keys):
        return " ".join(
            load_inputs(configure("logistic", {"data": cohort} | keys), Listener()).warnings
        )

    assert "up to 22.05 kHz, but most of the audio ends at 8 kHz" in warnings({"recipe": "paper"})
    assert "kHz" not in warnings({})
