"""The filter banks of the speech toolkit Kaldi, as torchaudio computes them."""

import numpy as np
import torch

from tbsearch.features.config import FeatureConfig
from trainables.examples import Array


def kaldi(samples: Array, config: FeatureConfig) -> Array:
    """Return frames x bands of the log-mel input of the Audio Spectrogram Transformer."""
    from torchaudio.compliance.kaldi import fbank

    # torchaudio refuses a clip that is shorter than one window, so a short clip is padded with
    # zeros. The `+ 1` is only a spare sample: a clip of exactly one window would be accepted too.
    missing = max(config.window + 1 - len(samples), 0)
    padded = np.pad(samples, (0, missing))
    bank: torch.Tensor = fbank(
        torch.from_numpy(padded)[None],
        sample_frequency=config.sample_rate,
        # torchaudio takes the window and the hop in milliseconds.
        frame_length=1000 * config.window / config.sample_rate,
        frame_shift=1000 * config.hop / config.sample_rate,
        num_mel_bins=config.size,
        window_type="hanning",
    )
    return bank.numpy()
