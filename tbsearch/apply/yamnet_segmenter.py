"""Finds coughs with no trained detector: loud stretches that YAMNet takes for a cough."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tbsearch.apply.segmenters import Segmentation, by_energy
from tbsearch.data.audio.decoding import Audio
from tbsearch.data.audio.stream import Resampled, stream
from tbsearch.features.encoders import yamnet
from tbsearch.features.encoders.loading import YAMNET, load_encoder
from trainables.examples import Array

_HOP_FRAMES = 24
"""YAMNet classifies a *patch* of 96 log-mel frames, about a second. Patches start this many frames
apart, which is 0.24 s."""
_PATCHES_AT_ONCE = 32
"""The size of a batch, which bounds memory."""
_LEAST_PROBABILITY = 0.1
"""A loud stretch is kept if YAMNet's probability of a cough reaches this anywhere in it."""


class YamnetSegmenter:
    """A segmenter that keeps the loud stretches in which YAMNet hears a cough.

    YAMNet hears a second at a time, which is too coarse for a cough's start and end. Those come
    from the energy segmenter. A frame's score is that segmenter's, times YAMNet's probability of a
    cough around the frame.
    """

    def __init__(self, source: str = YAMNET) -> None:
        """Load YAMNet. `source` is its name, or the path of a file of its weights."""
        network = load_encoder(source)
        assert isinstance(network, yamnet.Yamnet)
        self.network = network

    def __call__(
        self, source: str | Audio, start: float = 0, end: float = math.inf
    ) -> Segmentation:
        loud = by_energy(source, start, end)
        blocks = Resampled(stream(source, start, end), yamnet.RATE)
        by_batch = [
            self.network.class_probabilities(patches)[:, yamnet.COUGH]
            for patches in _patches(blocks)
        ]
        by_patch = np.concatenate(by_batch)
        # The patches' probabilities are interpolated at the times of the energy segmenter's frames.
        patch_centres = np.arange(len(by_patch)) * _HOP_FRAMES * yamnet.HOP / yamnet.RATE
        by_frame = np.interp(loud.times, patch_centres, by_patch)
        # This gives each loud stretch as (first, stop) among those frames.
        frame_spans = np.searchsorted(loud.times, loud.events)
        is_cough = np.array(
            [by_frame[first:stop].max() >= _LEAST_PROBABILITY for first, stop in frame_spans], bool
        )
        return Segmentation(
            events=loud.events[is_cough],
            times=loud.times,
            scores=loud.scores * by_frame,
            seconds=loud.seconds,
            confidence=float(by_patch.max()),
        )


def _patches(blocks: Iterable[Array]) -> Iterator[Array]:
    """Yield batches of overlapping patches, each batch as patches x frames x mel bands."""
    hop_samples = _HOP_FRAMES * yamnet.HOP
    patch_samples = (yamnet.PATCH_FRAMES - 1) * yamnet.HOP + yamnet.WINDOW
    # Just over half a patch of silence goes at each end. That centres the first patch on the start
    # of the audio, and gives even the shortest audio one patch.
    margin = np.zeros(patch_samples // 2 + 1, np.float32)
    buffer: Array = margin
    for block in chain(blocks, [margin]):
        buffer = np.concatenate([buffer, block])
        while len(buffer) >= patch_samples:
            whole_patches = (len(buffer) - patch_samples) // hop_samples + 1
            count = min(whole_patches, _PATCHES_AT_ONCE)
            frames = yamnet.log_mel(buffer[: (count - 1) * hop_samples + patch_samples])
            # This has a patch at every frame, as patches x mel bands x frames.
            windows = sliding_window_view(frames, yamnet.PATCH_FRAMES, axis=0)
            yield windows[::_HOP_FRAMES].swapaxes(1, 2)
            buffer = buffer[count * hop_samples :]
