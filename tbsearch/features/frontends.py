"""From a clip's samples to frames x features."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from tbsearch.data.audio import Audio
from tbsearch.data.energy import loudest_start
from tbsearch.features.config import UNFRAMED_KINDS, FeatureConfig, Perturbation
from tbsearch.features.descriptors import cepstral_peaks, deltas, moments, spectral_shape
from tbsearch.features.encoders.interface import AudioEncoder
from tbsearch.features.encoders.loading import load_encoder
from tbsearch.features.pooling import pool
from tbsearch.features.spectrum import Spectrum, decibels
from tbsearch.features.waveform import preparation_key, prepare
from trainables.examples import Array

Request = tuple[FeatureConfig, Perturbation]
"""One feature set: how every clip is altered, and what is then computed of it."""


def compute(
    audio: Audio, requests: Sequence[Request], encoders: Mapping[str, AudioEncoder] | None = None
) -> list[Array]:
    """Return every requested feature set of one clip.

    Requests share their resampling, their spectra and each encoder's forward pass. An encoder that
    is not among `encoders` is loaded here.
    """
    done: dict[object, Any] = {}

    def once(key: object, function: Callable[..., Any], *arguments: Any) -> Any:
        if (value := done.get(key)) is None:
            value = done[key] = function(*arguments)
        return value

    results = []
    for config, change in requests:
        waveform = preparation_key(config), change
        samples = once(waveform, prepare, audio, config, change)
        if config.kind == "embedding":
            encoder = (encoders or {}).get(str(config.encoder)) or load_encoder(str(config.encoder))
            key = waveform, config.encoder, config.loudest, config.layer is None
            layers = once(key, _encode, encoder, samples, config)
            frames = layers[
                -1 if config.layer in (None, -1) else encoder.layers.index(config.layer)
            ]
        elif config.kind in UNFRAMED_KINDS:
            frames = _from_samples(samples, config)
        else:
            spectrum = once((waveform, Spectrum.key(config)), Spectrum, samples, config)
            frames = once((change, without_pooling(config)), _from_spectrum, spectrum, config)
        results.append(pool(frames, config).astype(np.float32, copy=False))
    return results


@lru_cache(1024)
def without_pooling(config: FeatureConfig) -> FeatureConfig:
    return config.model_copy(update={"pool": "none", "segments": 1})


def _from_spectrum(spectrum: Spectrum, config: FeatureConfig) -> Array:
    if config.kind == "spectrogram":
        parts = [decibels(spectrum.power).T]
    elif config.kind == "frames":
        parts = [np.array(spectrum.frames)]
    elif config.kind == "level":
        parts = [decibels(np.square(spectrum.frames).mean(axis=1, keepdims=True))]
    elif config.kind == "cepstrum":
        parts = [cepstral_peaks(spectrum, config.size)]
    elif config.kind in ("mel", "linear"):
        scale = config.mel_scale if config.kind == "mel" else "linear"
        parts = [spectrum.bands(scale, config.size)]
    else:
        parts = [spectrum.mfccs(config.mel_scale, config.mels)[:, : config.size]]
        if config.deltas:
            velocity = deltas(parts[0])
            parts += [velocity, deltas(velocity)]
        if config.kind == "descriptors":
            parts.append(spectral_shape(spectrum))
    if config.moments:
        parts.append(moments(spectrum.frames))
    frames = parts[0] if len(parts) == 1 else np.hstack(parts)
    frames = frames.reshape(len(frames) // config.subframes, -1)
    if config.loudest and len(frames) > config.loudest:
        energy = spectrum.power.sum(axis=0).reshape(len(frames), -1).sum(axis=1)
        start = loudest_start(energy, config.loudest)
        frames = frames[start : start + config.loudest].copy()
    return frames


def _from_samples(samples: Array, config: FeatureConfig) -> Array:
    if config.kind == "waveform":
        return _loudest(samples, config.loudest)[:, None]
    from tbsearch.features.kaldi import kaldi

    span = config.loudest and (config.loudest - 1) * config.hop + config.window
    return kaldi(_loudest(samples, span), config)


def _encode(encoder: AudioEncoder, samples: Array, config: FeatureConfig) -> list[Array]:
    samples = _loudest(samples, config.loudest)
    if config.layer is None:
        return [encoder.plain_output(samples, config.sample_rate)]
    return encoder.all_layers(samples, config.sample_rate)


def _loudest(samples: Array, span: int | None) -> Array:
    if not span:
        return samples
    start = loudest_start(samples**2, span)
    return samples[start : start + span].copy()
