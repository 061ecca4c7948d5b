import librosa
import numpy as np

from tbsearch.data.audio import decoding as audio
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.frontends import compute


def test_subframes_are_librosas_spectrogram_of_each_frame():
    samples = np.random.default_rng(0).normal(size=4000).astype(np.float32)
    config = FeatureConfig(
        kind="spectrogram", sample_rate=16000, window=1024, hop=768, subframes=16
    )
    (ours,) = compute(audio.Audio(samples, 16000), [(config, ORIGINAL)])
    frame = np.pad(samples[2 * 768 - 512 : 2 * 768 + 512], 32)
    theirs = np.abs(librosa.stft(frame, n_fft=128, hop_length=64, center=False)) ** 2
    assert ours.shape == (6, 16 * 65)
    np.testing.assert_allclose(ours[2].reshape(16, 65).T, 10 * np.log10(theirs), atol=0.01)
