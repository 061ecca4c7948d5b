"""Kaldi's filter banks, as torchaudio computes them."""

import numpy as np
import torch

from tbsearch.features.config import FeatureConfig
from trainables.examples import Array


def kaldi(samples: Array, config: FeatureConfig) -> Array:
    """Return the log-mel features on which AST was trained."""
    from torchaudio.compliance.kaldi import fbank

    missing = max(config.window + 1 - len(samples), 0)
    padded = np.pad(samples, (0, missing))
    bank: torch.Tensor = fbank(
        torch.from_numpy(padded)[None],
        sample_frequency=config.sample_rate,
        frame_length=1000 * config.window / config.sample_rate,
        frame_shift=1000 * config.hop / config.sample_rate,
        num_mel_bins=config.size,
        window_type="hanning",
    )
    return bank.numpy()
