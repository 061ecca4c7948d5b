import librosa
import numpy as np
import pytest
from scipy import stats

from tbsearch.data.audio.decoding import Audio
from tbsearch.features.alterations import ORIGINAL, ClipVersion, Noise, Shift, Speed
from tbsearch.features.columns import agreement, describe_columns
from tbsearch.features.config import Augmentation, FeatureConfig
from tbsearch.features.frontends import compute

RATE = 16000
NOISE = np.random.default_rng(0).normal(0, 0.1, 9000).astype(np.float32)
STFT = {"n_fft": 512, "hop_length": 256}


def features(samples=NOISE, version=ORIGINAL, **keys):
    config = FeatureConfig(**{"sample_rate": RATE, "window": 512, "hop": 256, **keys})
    return compute(Audio(samples, RATE), [(config, version)])[0]


def decibels(power):
    return librosa.power_to_db(power, top_db=None).T


def tone(hertz, seconds=0.5):
    return np.sin(2 * np.pi * hertz * np.arange(RATE * seconds) / RATE).astype(np.float32)


@pytest.mark.parametrize("scale", ["slaney", "htk"])
@pytest.mark.parametrize(
    ("rate", "window", "fft", "hop", "size"),
    [(16000, 512, 512, 256, 40), (44100, 2048, 2048, 512, 180), (8000, 401, 1023, 100, 24)],
)
def test_log_mel_matches_librosa(scale, rate, window, fft, hop, size):
    resampled = librosa.resample(NOISE, orig_sr=RATE, target_sr=rate, fix=False)
    expected = librosa.feature.melspectrogram(
        y=resampled,
        sr=rate,
        n_fft=fft,
        win_length=window,
        hop_length=hop,
        n_mels=size,
        htk=scale == "htk",
    )
    ours = features(sample_rate=rate, window=window, fft=fft, hop=hop, size=size, mel_scale=scale)
    np.testing.assert_allclose(ours, decibels(expected), atol=0.05)


def test_the_linear_filter_bank_is_unit_triangles_on_librosas_spectrum():
    edges, hertz = np.linspace(0, RATE / 2, 22), librosa.fft_frequencies(sr=RATE, n_fft=512)
    bank = np.array([np.interp(hertz, edges[i : i + 3], [0, 1 / edges[1], 0]) for i in range(20)])
    expected = decibels(bank @ np.abs(librosa.stft(NOISE, **STFT)) ** 2)
    np.testing.assert_allclose(features(kind="linear", size=20), expected, atol=1e-3)


def test_mfccs_and_their_deltas_match_librosa():
    log_mel = decibels(librosa.feature.melspectrogram(y=NOISE, sr=RATE, **STFT)).T
    orders = [librosa.feature.mfcc(S=log_mel, n_mfcc=13)]
    for _ in range(2):
        orders.append(librosa.feature.delta(orders[-1], width=5, mode="nearest"))
    np.testing.assert_allclose(features(kind="mfcc", size=13), np.vstack(orders).T, atol=1e-2)


def test_descriptors_and_moments_match_librosa_and_scipy():
    ours = features(kind="descriptors", size=13, moments=True)[:, 39:]
    magnitude, frames = np.abs(librosa.stft(NOISE, **STFT)), np.pad(NOISE, 256)
    expected = [
        librosa.feature.spectral_centroid(S=magnitude, sr=RATE)[0],
        librosa.feature.spectral_rolloff(S=magnitude, sr=RATE, roll_percent=0.25)[0],
        librosa.feature.spectral_rolloff(S=magnitude, sr=RATE, roll_percent=0.75)[0],
        np.sqrt((magnitude**2).mean(0)),
        librosa.feature.zero_crossing_rate(frames, frame_length=512, hop_length=256, center=False)[
            0
        ]
        * 512
        / 511,
        stats.kurtosis(librosa.util.frame(frames, frame_length=512, hop_length=256), fisher=False),
    ]
    np.testing.assert_allclose(ours, np.column_stack(expected), rtol=1e-3)


@pytest.mark.parametrize(("hop", "frames"), [(1024, 22), (768, 29), (512, 44), (256, 87)])
def test_frame_counts_are_those_of_ellis_table_5_1(hop, frames):
    assert len(features(sample_rate=44100, window=1024, hop=hop, seconds=0.5)) == frames


@pytest.mark.parametrize("kind", ["mel", "linear", "mfcc", "spectrogram", "descriptors"])
@pytest.mark.parametrize("length", [1, 100, 4000])
def test_silence_and_tiny_clips_give_finite_features(kind, length):
    silence = np.zeros(length, np.float32)
    version = ClipVersion((Speed(1.1), Shift(0.5), Noise(1)))
    values = features(silence, version, kind=kind, size=13, moments=True, coughs_only=True)
    assert len(values) and np.isfinite(values).all()


@pytest.mark.parametrize("speed", [0.9, 1.1])
def test_speed_changes_pitch_and_length_together(speed):
    changed = features(tone(1000), ClipVersion((Speed(speed),)), kind="waveform")[:, 0]
    assert len(changed) == pytest.approx(8000 / speed, abs=1)
    assert np.abs(np.fft.rfft(changed, RATE)).argmax() == 1000 * speed


def test_shift_rotates_and_noise_has_the_papers_level():
    shifted = features(version=ClipVersion((Shift(0.5),)), kind="waveform")[:, 0]
    assert not np.array_equal(shifted, NOISE) and np.array_equal(np.sort(shifted), np.sort(NOISE))
    added = features(version=ClipVersion((Noise(1),)), kind="waveform")[:, 0] - NOISE
    assert 0.1 < 20 * np.log10(NOISE.std() / added.std()) < 1.05


def test_upsampling_gives_haritaoglus_sets():
    copies = Augmentation(upsample=4, shift=0.5, noise=0.5).copies()
    assert [len(version.alterations) for version, only in copies if not only] == [0, 2]
    assert sum(version == ORIGINAL for version, _ in copies) == 4
    assert len({version for version, _ in copies if version.alterations}) == 4


def test_the_loudest_window_is_kept():
    clip = np.concatenate([NOISE / 100, tone(500, 0.25), NOISE / 100])
    kept = features(clip, kind="waveform", loudest=4000)
    assert len(kept) == 4000 and np.square(kept).sum() == pytest.approx(2000, abs=0.1)
    assert (
        features(clip, size=20, loudest=10).max(axis=1).min() > features(NOISE / 100, size=20).max()
    )


def test_segment_means_average_parts_of_the_clip():
    frames = features(size=8)
    expected = [part.mean(0) for part in np.array_split(frames, 3)]
    np.testing.assert_allclose(features(size=8, pool="mean", segments=3), expected, rtol=1e-6)


def test_bands_are_named_by_librosas_centre_frequencies():
    config = FeatureConfig(size=40, sample_rate=RATE, pool="mean_std")
    first, second, far = describe_columns(config, [7, 48, 30])
    assert first.hz == pytest.approx(librosa.mel_frequencies(42, fmax=8000)[8], abs=0.1)
    assert second.name.startswith("std of")
    shared = agreement([[first, far], [second, far]], "argmax")
    assert (shared.jaccard, shared.overlap) == (1 / 3, 1)
