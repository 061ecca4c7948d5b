import pytest

from tbsearch.config.settings import SearchSettings


@pytest.mark.parametrize(
    ("text", "seconds"), [("2h", 7200), ("1h30m", 5400), ("45min", 2700), ("90", 90)]
)
def test_durations(text, seconds):
    assert SearchSettings(time=text).time == seconds
