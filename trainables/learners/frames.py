"""Trains a network that scores every frame of a recording."""

import numpy as np

from trainables.examples import Array, Clips, Examples, FrameExamples, lengths_of, unpack
from trainables.learners.epoch_loop import NetworkLearner
from trainables.learners.interface import CONTEXT_FRAMES, PIECE_FRAMES
from trainables.network import PlainFrameModule

_MOST_PIECES = 32
_MOST_VALUES = 8192
"""The most pieces in a batch, and the most values in one frame of all its pieces.

The second limit is for wide inputs, which have large activations.
"""


class FrameLearner(NetworkLearner):
    """Trains a detector on random crops of long recordings, and scores them piece by piece."""

    adapter = PlainFrameModule
    time_warp = False  # A warp would move frames away from their labels.

    def epoch_examples(self, rng: np.random.Generator) -> Examples:
        whole = self.examples
        size = self.recipe.crop
        assert isinstance(whole, FrameExamples)
        crops = [
            (row, slice(start, start + size))
            for row, clip in enumerate(whole.clips)
            for start in _crop_starts(len(clip), size, rng)
        ]
        rows = [row for row, _ in crops]
        return FrameExamples(
            [whole.clips[row][span] for row, span in crops],
            whole.labels[rows],
            whole.patients[rows],
            [whole.frame_labels[row][span] for row, span in crops],
        )

    def predict(self, clips: Clips) -> Array:
        pieces = []
        kept = []
        for clip in clips:
            for start in range(0, len(clip), PIECE_FRAMES):
                before = min(start, CONTEXT_FRAMES)
                pieces.append(clip[start - before : start + PIECE_FRAMES + CONTEXT_FRAMES])
                kept.append(slice(before, before + PIECE_FRAMES))
        scores: dict[int, Array] = {}
        at_once = min(max(_MOST_VALUES // self.scaler.width, 1), _MOST_PIECES)
        for order, batch in self.batch_scores(pieces, at_once):
            parts = unpack(batch, lengths_of([pieces[index] for index in order]))
            scores |= dict(zip(order.tolist(), parts, strict=True))
        return np.concatenate([scores[index][span] for index, span in enumerate(kept)])


def _crop_starts(length: int, size: int, rng: np.random.Generator) -> list[int]:
    """Return random starts of crops that cover the recording about once.

    Starts beyond its ends are moved in, or the ends would be seen less often than the middle.
    """
    if length <= size:
        return [0]
    count = round(length / size)
    centres = (np.arange(count) + rng.random()) * length / count
    return list((centres - size / 2).clip(0, length - size).astype(int))
