from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

import tbsearch
from benchmarks.copies import ALTERATIONS, encoded
from tbsearch.cli.main import main
from tbsearch.data.audio.decoding import Audio, decode
from tbsearch.data.audio.fingerprints import (
    acoustic_fingerprint,
    pack_fingerprints,
    unpack_fingerprints,
)
from tbsearch.data.copies.matching import matching_pairs
from tbsearch.protocol.overlap import allowed, sources
from tbsearch.results.config import RunConfig
from tests.helpers import (
    POOLED,
    ROOT,
    SMALL_FEATURES,
    make_cohort,
    open_dataset,
    read_rows,
    write_rows,
    write_space,
)


def fingerprints(sounds):
    return [acoustic_fingerprint(sound.samples, sound.sample_rate) for sound in sounds]


@pytest.fixture(scope="module")
def long_coughs(tmp_path_factory):
    return make_cohort(tmp_path_factory.mktemp("long"), patients=24, coughs=2, seconds=0.4)


@pytest.fixture
def with_copies(long_coughs):
    """Rows of the cohort, and then two copies under new ids: one with the other label."""
    rows = read_rows(long_coughs)
    copies = rows.iloc[[0, -1]].assign(patient=["twin", "rival"], path=["twin.wav", "rival.wav"])
    for source, target in zip(rows["path"].iloc[[0, -1]], copies["path"], strict=True):
        copy = encoded(decode(Path(source).read_bytes()), "MP3")
        soundfile.write(target, 0.5 * copy.samples[500:], copy.sample_rate)
    copies["label"] = [rows["label"].iloc[0], str(1 - int(rows["label"].iloc[-1]))]
    return pd.concat([rows, copies.assign(path=[str(Path(p).absolute()) for p in copies["path"]])])


@pytest.mark.parametrize("alteration", ALTERATIONS)
def test_each_altered_cough_is_paired_with_its_original_alone(long_coughs, alteration):
    coughs = [decode(Path(path).read_bytes()) for path in read_rows(long_coughs)["path"][:20]]
    both = fingerprints([*coughs, *map(ALTERATIONS[alteration], coughs)])
    pairs = matching_pairs(both, range(40))
    assert all(second - first == 20 for first, second in pairs) and len(pairs) >= 19


def test_fingerprints_are_cached_by_the_stretch_that_they_describe(long_coughs, monkeypatch):
    def loaded(end):
        clips = open_dataset(write_rows(read_rows(long_coughs).assign(start=0, end=end))).clips
        return [clip.acoustic_fingerprint.tobytes() for clip in clips]

    shorter, longer = loaded(0.1), loaded(0.15)
    monkeypatch.setattr("tbsearch.data.audio.clips.acoustic_fingerprint", None)
    assert loaded(0.1) == shorter != longer == loaded(0.15)


def test_silence_tiny_clips_and_voices_at_one_pitch_are_not_paired():
    rng, times = np.random.default_rng(0), np.arange(16000) / 8000
    vowel = 2 * (125 * times % 1) - 1
    sounds = [
        np.zeros(900),
        np.zeros(900),
        np.ones(1),
        np.ones(2),
        *(vowel + rng.normal(0, 0.05, (4, 16000))),
    ]
    assert (
        matching_pairs(fingerprints(Audio(s.astype(np.float32), 8000) for s in sounds), range(8))
        == []
    )


def test_pairs_are_the_same_when_hashes_come_in_portions(long_coughs, monkeypatch):
    prints = [clip.acoustic_fingerprint for clip in open_dataset(long_coughs).clips]
    prints = unpack_fingerprints(pack_fingerprints([*prints, prints[3][2:]]))
    monkeypatch.setattr("tbsearch.data.copies.matching._HASHES_AT_ONCE", 5000)
    assert matching_pairs(prints, range(len(prints))) == [(3, len(prints) - 1)]


def test_a_run_warns_skip_drops_and_check_lists(with_copies):
    manifest, last = write_rows(with_copies), len(with_copies) + 1
    (warning,) = open_dataset(manifest).warnings
    assert f"row {last - 1}: the audio of patient twin sounds like a copy" in warning
    assert not open_dataset(manifest, near_copies="ignore").warnings
    assert open_dataset(manifest, on_error="skip").skipped["row"].tolist() == [
        last - 2,
        last - 1,
        last,
    ]
    assert main(["check", f"data={manifest}"]) == 0
    dropped = tbsearch.check(manifest, out="clean.csv").dropped
    assert (
        dropped["row"].tolist() == [last - 2, last - 1, last]
        and not open_dataset("clean.csv").warnings
    )


def test_a_run_of_format_1_keeps_the_rows_that_it_began_with():
    stored = RunConfig.read(ROOT / "tests/compatibility/format1/jobs/svm/config.yaml")
    assert stored.parsed_settings.data.near_copies == "ignore"


def test_pretraining_leaves_out_a_test_patients_copy(with_copies):
    corpus, tested = (
        sources(open_dataset(write_rows(rows))) for rows in (with_copies[-2:], with_copies[:1])
    )
    assert allowed(corpus, tested).tolist() == [1] and len(allowed(corpus, tested, False)) == 2


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_predict_and_pretrained_weights_know_a_copy(search, long_coughs, with_copies):
    copies = write_rows(with_copies[-2:], "copies.csv")
    result = search(write_space(model={"name": "logistic"}, features=POOLED), data=long_coughs)
    assert tbsearch.predict(result.path, copies).summary["seen_in_training"] == ["rival", "twin"]

    strangers = read_rows(make_cohort(Path.cwd(), seed=5, patients=10, coughs=1))
    corpus = write_rows(pd.concat([strangers.assign(patient=range(10)), with_copies[-2:-1]]))
    space = write_space(
        model={"name": "bilstm", "width": 2},
        features=SMALL_FEATURES,
        pretrain={"epochs": 1, "lr": 0.01},
    )
    keys = {"train.pretrained": True, "pretrain.weights": tbsearch.pretrain(space, corpus)}
    with pytest.raises(tbsearch.InputError, match="such as synthetic-00000"):
        search(space, keys, long_coughs)
