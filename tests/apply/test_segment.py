from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from sklearn.metrics import roc_auc_score

import tbsearch
from tbsearch.apply.yamnet_segmenter import YamnetSegmenter
from tests.helpers import REAL_DATA, needs_real_data, read_rows, write_noise, write_rows


def test_without_a_model_loud_bursts_are_found_and_steady_noise_is_not():
    samples = np.random.default_rng(0).normal(0, 0.002, 48000 * 4)
    Path("in").mkdir()
    samples[-24000:] = 0  # Padding is no measure of the noise.
    soundfile.write("in/noise.wav", samples, 48000)
    soundfile.write("in/silence.wav", 0 * samples, 48000)
    for start in (1, 2.5):
        samples[int(start * 48000) :][:14400] *= 100
    soundfile.write("in/two.wav", samples, 48000)
    with pytest.warns(UserWarning, match="No cough was found for 2 patients"):
        table = tbsearch.segment("in")
    assert table["patient"].tolist() == ["two", "two"]
    np.testing.assert_allclose(table[["start", "end"]], [[1, 1.3], [2.5, 2.8]], atol=0.05)


@needs_real_data
@pytest.mark.filterwarnings("ignore:No cough was found")
def test_yamnet_tells_real_coughs_from_other_loud_sounds_with_no_training():
    rows = read_rows(REAL_DATA / "coughvid-segmented" / "recordings.csv")
    rows = pd.concat([rows[rows["events"] != ""].head(6), rows[rows["events"] == ""].head(6)])
    manifest = write_rows(rows[["path", "patient"]])
    files = tbsearch.check(manifest, model="yamnet").files
    assert roc_auc_score(rows["events"] != "", files["cough_probability"]) > 0.9
    by_energy, by_yamnet = (tbsearch.segment(manifest, model) for model in (None, "yamnet"))
    others = [table["path"].isin(rows["path"][6:]).sum() for table in (by_energy, by_yamnet)]
    assert others[1] < others[0] / 2 and set(rows["path"][:6]) <= set(by_yamnet["path"])


def test_yamnet_scores_a_recording_the_same_in_any_blocks(monkeypatch):
    path, segmenter = str(write_noise("noise.wav", seconds=2.1, rate=22050)), YamnetSegmenter()
    whole = segmenter(path)
    monkeypatch.setattr("tbsearch.data.audio.decoders._BLOCK", 5000)
    np.testing.assert_allclose(segmenter(path).scores, whole.scores, atol=1e-5)
    assert whole.confidence < 0.1 and not len(whole.events)
    assert len(segmenter(path, 0, 0.001).scores) == 1
