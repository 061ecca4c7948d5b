"""Feature keys that follow the audio: `sample_rate: auto`, and windows in milliseconds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import StringConstraints
from scipy.fft import next_fast_len

from tbsearch.features.config import FeatureConfig

AUTO = "auto"
Milliseconds = Annotated[str, StringConstraints(pattern=r"^[1-9]\d*ms$")]
RELATIVE_KEYS = {
    "features.sample_rate": Literal["auto"],
    "features.window": Milliseconds,
    "features.hop": Milliseconds,
}
"""What these keys accept besides a number."""
LOWEST_RATE = 4_000
HIGHEST_RATE = 48_000
_SHARE_BELOW = 0.1
"""The share of clips that may have a lower rate than `common_rate` gives."""
_SPECTRAL_KINDS = ("mel", "linear", "mfcc", "spectrogram", "descriptors", "cepstrum")
"""The front ends that describe a spectrum up to half of `features.sample_rate`."""


def common_rate(rates: Sequence[int]) -> int:
    """Return the highest sample rate that nine clips in ten reach, kept within 4 to 48 kHz.

    A rate that many clips lack would add bands that only tell the recording devices apart.
    """
    # This method returns one of the rates, and never a value between two.
    rate = int(np.quantile(rates, _SHARE_BELOW, method="inverted_cdf"))
    return min(max(rate, LOWEST_RATE), HIGHEST_RATE)


def feature_config(values: Mapping[str, Any], audio_rate: int | None = None) -> FeatureConfig:
    """Build a `FeatureConfig` from a space's values. `audio_rate` is what `auto` stands for."""
    values = dict(values)
    if values.get("sample_rate") == AUTO:
        values["sample_rate"] = audio_rate
    rate = values.get("sample_rate", FeatureConfig.model_fields["sample_rate"].default)
    for key in ("window", "hop"):
        if isinstance(values.get(key), str):
            milliseconds = int(values[key].removesuffix("ms"))
            samples = round(milliseconds * rate / 1000)
            if key == "window":  # It gets an even length whose Fourier transform is fast.
                samples = 2 * next_fast_len(samples // 2, real=True)
            values[key] = samples
    return FeatureConfig(**values)


def empty_bands_warning(configs: Iterable[FeatureConfig], rates: Sequence[int]) -> str | None:
    """Warn if some features have bands above what most of the audio holds."""
    usual = int(np.median(rates))
    spectral_rates = [config.sample_rate for config in configs if config.kind in _SPECTRAL_KINDS]
    asked = max(spectral_rates, default=0)
    # A tenth more is let pass, such as 48 kHz for audio at 44.1 kHz.
    if asked <= 1.1 * usual:
        return None
    # Audio holds frequencies up to half its sample rate, so dividing by 2000 gives that in kHz.
    return (
        f"features.sample_rate={asked} asks for bands up to {asked / 2000:g} kHz, but most of the "
        f"audio ends at {usual / 2000:g} kHz. Empty bands cost time and accuracy: try "
        "features.sample_rate=auto."
    )
