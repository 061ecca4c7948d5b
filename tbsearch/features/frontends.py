"""From a clip's samples to frames x features.

A front end is the computation that one value of `features.kind` names. An encoder's frames are
called steps.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from tbsearch.data.audio.decoding import Audio
from tbsearch.data.audio.energy import loudest_start
from tbsearch.features.alterations import ClipVersion
from tbsearch.features.config import UNFRAMED_KINDS, FeatureConfig
from tbsearch.features.descriptors import cepstral_peaks, deltas, moments, spectral_shape
from tbsearch.features.encoders.interface import AudioEncoder
from tbsearch.features.encoders.loading import encoder_key, load_encoder
from tbsearch.features.pooling import pool
from tbsearch.features.spectrum import Spectrum, decibels
from tbsearch.features.waveform import preparation_key, prepare
from trainables.examples import Array

Request = tuple[FeatureConfig, ClipVersion]
"""One feature set: how every clip is altered, and what is then computed of it."""
Encoders = Mapping[tuple[str, bool], AudioEncoder]
"""Loaded encoders, by their `encoder_key`."""


def compute(audio: Audio, requests: Sequence[Request]) -> list[Array]:
    """Return every requested feature set of one clip."""
    return next(compute_each([audio], requests))


def compute_each(
    clips: Sequence[Audio], requests: Sequence[Request], encoders: Encoders | None = None
) -> Iterator[list[Array]]:
    """Yield every requested feature set of each clip.

    Requests share their resampling, their spectra and each encoder's forward pass. An encoder that
    is not among `encoders` is loaded here.
    """
    # Requests for embeddings are grouped by the forward pass that can serve them all.
    passes: dict[object, list[Request]] = {}
    for config, version in requests:
        if config.kind == "embedding":
            passes.setdefault((encoder_pass(config), version), []).append((config, version))
    embedded: dict[Request, list[Array]] = {}
    loaded = encoders or {}
    for pass_requests in passes.values():
        first_config, _ = pass_requests[0]
        key = encoder_key(first_config)
        encoder = loaded.get(key) or load_encoder(*key)
        embedded |= _embed(encoder, clips, pass_requests)
    for number, audio in enumerate(clips):
        clip_embeddings = {request: by_clip[number] for request, by_clip in embedded.items()}
        yield _compute(audio, requests, clip_embeddings)


def encoder_pass(config: FeatureConfig) -> tuple[object, ...]:
    """Return a key that is equal for embeddings that come from one forward pass."""
    # All numbered layers come from one pass of `all_layers`. Without a layer, `plain_outputs` runs.
    feeding = config.loudest, config.upsample, config.layer is None
    return encoder_key(config), preparation_key(config), feeding


def _embed(
    encoder: AudioEncoder, clips: Sequence[Audio], requests: list[Request]
) -> dict[Request, list[Array]]:
    """Return each clip's steps, for requests that differ only in their layer and pooling."""
    config, version = requests[0]
    samples = [_loudest(prepare(audio, config, version), config.loudest) for audio in clips]
    rate = encoder.source_rate(config)
    if config.layer is None:
        return dict.fromkeys(requests, encoder.plain_outputs(samples, rate))
    layer_of_request = {request: encoder.number(request[0].layer) for request in requests}
    by_clip = encoder.all_layers(samples, rate, deepest=max(layer_of_request.values()))
    steps: dict[Request, list[Array]] = {}
    for request, layer in layer_of_request.items():
        steps[request] = [layers[layer] for layers in by_clip]
    return steps


def _compute(
    audio: Audio, requests: Sequence[Request], embedded: dict[Request, Array]
) -> list[Array]:
    """Return every requested feature set of one clip, whose embeddings are already `embedded`."""
    computed: dict[object, Any] = {}

    def once(key: object, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the function's result, which is computed only the first time for each key."""
        value = computed.get(key)
        if value is None:
            value = function(*arguments)
            computed[key] = value
        return value

    results = []
    for config, version in requests:
        samples_key = preparation_key(config), version
        if config.kind == "embedding":
            frames = embedded[config, version]
        elif config.kind in UNFRAMED_KINDS:
            samples = once(samples_key, prepare, audio, config, version)
            frames = _from_samples(samples, config)
        else:
            samples = once(samples_key, prepare, audio, config, version)
            spectrum_key = samples_key, Spectrum.key(config)
            spectrum = once(spectrum_key, Spectrum, samples, config)
            # Requests that differ only in their pooling share their frames.
            frames_key = version, without_pooling(config)
            frames = once(frames_key, _from_spectrum, spectrum, config)
        results.append(pool(frames, config).astype(np.float32, copy=False))
    return results


@lru_cache(maxsize=1024)
def without_pooling(config: FeatureConfig) -> FeatureConfig:
    """Return the configuration of the frames that `config` pools."""
    return config.model_copy(update={"pool": "none", "segments": 1})


def _from_spectrum(spectrum: Spectrum, config: FeatureConfig) -> Array:
    """Return frames x features, cut to the `loudest` frames if `config` asks for that."""
    parts = _feature_groups(spectrum, config)
    frames = parts[0] if len(parts) == 1 else np.hstack(parts)
    # The subframes of each frame are laid side by side in one row.
    frames = frames.reshape(len(frames) // config.subframes, -1)
    if config.loudest and len(frames) > config.loudest:
        # The power is summed over the bins, and then over each frame's subframes.
        energy = spectrum.power.sum(axis=0).reshape(len(frames), -1).sum(axis=1)
        start = loudest_start(energy, config.loudest)
        # A view would keep the other frames in memory.
        frames = frames[start : start + config.loudest].copy()
    return frames


def _feature_groups(spectrum: Spectrum, config: FeatureConfig) -> list[Array]:
    """Return each group of feature columns, as frames x features."""
    if config.kind == "spectrogram":
        parts = [decibels(spectrum.power).T]
    elif config.kind == "frames":
        parts = [np.array(spectrum.frames)]  # This copies them out of a read-only view.
    elif config.kind == "level":
        parts = [decibels(np.square(spectrum.frames).mean(axis=1, keepdims=True))]
    elif config.kind == "cepstrum":
        parts = [cepstral_peaks(spectrum, config.size)]
    elif config.kind in ("mel", "linear"):
        scale = config.mel_scale if config.kind == "mel" else "linear"
        parts = [spectrum.bands(scale, config.size)]
    elif config.kind in ("mfcc", "descriptors"):
        parts = [spectrum.mfccs(config.mel_scale, config.mels)[:, : config.size]]
        if config.deltas:
            velocity = deltas(parts[0])
            parts += [velocity, deltas(velocity)]
        if config.kind == "descriptors":
            parts.append(spectral_shape(spectrum))
    else:
        raise NotImplementedError(f"features.kind={config.kind} is not computed from a spectrum")
    if config.moments:
        parts.append(moments(spectrum.frames))
    return parts


def _from_samples(samples: Array, config: FeatureConfig) -> Array:
    """Return frames x features for the front ends that need no `Spectrum` and no encoder."""
    if config.kind == "waveform":
        return _loudest(samples, config.loudest)[:, None]
    if config.kind != "kaldi":
        raise NotImplementedError(f"features.kind={config.kind} is not computed from samples")
    from tbsearch.features.kaldi import kaldi

    span = None
    if config.loudest:
        # So many samples make exactly `loudest` frames: one window, and a hop for each further
        # frame.
        span = (config.loudest - 1) * config.hop + config.window
    return kaldi(_loudest(samples, span), config)


def _loudest(samples: Array, span: int | None) -> Array:
    """Return the loudest `span` consecutive samples, or all of them if there is no `span`."""
    if not span:
        return samples
    start = loudest_start(samples**2, span)
    return samples[start : start + span].copy()  # A view would keep the rest in memory.
