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
_PATCHES_AT_ONCE = 32
_LEAST_PROBABILITY = 0.1


class YamnetSegmenter:
    """YAMNet hears a second at a time, which is too coarse for a cough's start and end.

    Those come from the energy segmenter. A frame's score is that segmenter's, times YAMNet's
    probability of a cough around the frame.
    """

    def __init__(self, source: str = YAMNET) -> None:
        network = load_encoder(source)
        assert isinstance(network, yamnet.Yamnet)
        self.network = network

    def __call__(
        self, source: str | Audio, start: float = 0, end: float = math.inf
    ) -> Segmentation:
        loud = by_energy(source, start, end)
        blocks = Resampled(stream(source, start, end), yamnet.RATE)
        probabilities = np.concatenate(
            [self.network.class_probabilities(p)[:, yamnet.COUGH] for p in _patches(blocks)]
        )
        centres = np.arange(len(probabilities)) * _HOP_FRAMES * yamnet.HOP / yamnet.RATE
        nearby = np.interp(loud.times, centres, probabilities)
        spans = np.searchsorted(loud.times, loud.events)
        coughs = np.array(
            [nearby[first:stop].max() >= _LEAST_PROBABILITY for first, stop in spans], bool
        )
        return Segmentation(
            loud.events[coughs],
            loud.times,
            loud.scores * nearby,
            loud.seconds,
            float(probabilities.max()),
        )


def _patches(blocks: Iterable[Array]) -> Iterator[Array]:
    """Yield batches of overlapping patches. The first is centred on the start of the audio."""
    hop = _HOP_FRAMES * yamnet.HOP
    span = (yamnet.PATCH_FRAMES - 1) * yamnet.HOP + yamnet.WINDOW
    held = margin = np.zeros(span // 2 + 1, np.float32)
    for block in chain(blocks, [margin]):
        held = np.concatenate([held, block])
        while count := min(max((len(held) - span) // hop + 1, 0), _PATCHES_AT_ONCE):
            frames = yamnet.log_mel(held[: (count - 1) * hop + span])
            yield sliding_window_view(frames, yamnet.PATCH_FRAMES, axis=0)[::_HOP_FRAMES].swapaxes(
                1, 2
            )
            held = held[count * hop :]
