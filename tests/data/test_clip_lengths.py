import pandas as pd
import pytest

import tbsearch
from tests.helpers import write_noise, write_rows


def length_warnings(lengths, kinds=None):
    paths = [write_noise(f"{n}.wav", n, seconds, 8000) for n, seconds in enumerate(lengths)]
    rows = pd.DataFrame({"path": paths, "patient": range(len(paths)), "kind": kinds or "cough"})
    manifest = write_rows(rows.assign(label=rows.index % 2))
    found = tbsearch.check(manifest, **{"data.sound": "kind"} if kinds else {})
    return [warning for warning in found.warnings if "median clip" in warning]


def test_a_recording_that_was_not_cut_is_named_and_so_are_clips_too_short_for_a_cough():
    short, long = length_warnings([0.02] * 7 + [60])
    assert short.startswith("At 0.02 s, the median clip is shorter than any cough")
    assert "longer than the median clip (0.02 s): row 9 (60 s)" in long


def test_a_sliver_is_named():
    (warning,) = length_warnings([1] * 7 + [0.01])
    assert "shorter than the median clip (1 s): row 9 (0.01 s)" in warning


@pytest.mark.parametrize(
    ("lengths", "kinds"),
    [([0.1, 0.3, 0.4, 0.5, 3], None), ([0.2] * 3 + [10] * 2, ["cough"] * 3 + ["breath"] * 2)],
)
def test_the_usual_spread_and_longer_kinds_of_sound_are_not(lengths, kinds):
    assert length_warnings(lengths, kinds) == []
