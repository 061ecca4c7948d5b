"""What happens to a clip's samples before any features are computed from them."""

import numpy as np
import soxr

from tbsearch.data.audio.decoding import Audio
from tbsearch.data.audio.energy import coughs_only
from tbsearch.data.audio.recordings import sound_digest
from tbsearch.features.alterations import ClipVersion
from tbsearch.features.config import FeatureConfig
from trainables.examples import Array


def prepare(audio: Audio, config: FeatureConfig, version: ClipVersion) -> Array:
    """Return a clip's samples resampled and cut as `config` asks, and altered as in `version`."""
    samples = audio.samples
    # Playing a clip faster is the same as pretending that it was sampled faster.
    source_rate = audio.sample_rate * version.speed
    if source_rate != config.sample_rate:
        samples = soxr.resample(samples, source_rate, config.sample_rate)
    # Resampling a very short clip can leave nothing, and the steps below need a sample.
    if not len(samples):
        samples = np.zeros(1, np.float32)
    if config.coughs_only:
        samples = coughs_only(samples, config.sample_rate)
    if config.seconds:
        length = max(round(config.seconds * config.sample_rate), 1)
        samples = np.pad(samples[:length], (0, max(length - len(samples), 0)))
    if config.normalise == "peak":
        # The floor keeps a silent clip from being divided by 0.
        samples = samples / max(np.abs(samples).max(), np.float32(1e-6))
    if version.alterations:
        # Seeded by the clip's samples, so that its noise does not depend on other clips.
        rng = np.random.default_rng([int(sound_digest(audio.samples), 16), version.draw])
        for alteration in version.alterations:
            samples = alteration.apply(samples, rng)
    return samples


def preparation_key(config: FeatureConfig) -> tuple[object, ...]:
    """Return a key that is equal for configurations that get the same samples from `prepare`."""
    return config.sample_rate, config.coughs_only, config.seconds, config.normalise
