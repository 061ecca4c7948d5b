"""Trains a network that scores every frame of a recording."""

import numpy as np

from trainables.examples import Array, Clips, Examples, FrameExamples, lengths_of, unpack
from trainables.learners.epoch_loop import NetworkLearner
from trainables.learners.interface import CONTEXT_FRAMES, PIECE_FRAMES
from trainables.network import PlainFrameModule

_MOST_PIECES = 32
"""The most pieces in a batch."""
_MOST_VALUES = 8192
"""The limit on a batch's pieces times their width, since wide inputs have large activations."""


class FrameLearner(NetworkLearner):
    """Trains a detector on random crops of long recordings, and scores them piece by piece."""

    adapter = PlainFrameModule
    time_warp = False  # A warp would move frames away from their labels.

    def epoch_examples(self, rng: np.random.Generator) -> Examples:
        whole = self.examples
        size = self.recipe.crop
        assert isinstance(whole, FrameExamples)
        crops = []
        for row, clip in enumerate(whole.clips):
            for start in _crop_starts(len(clip), size, rng):
                crops.append((row, slice(start, start + size)))
        rows = [row for row, _ in crops]
        return FrameExamples(
            clips=[whole.clips[row][span] for row, span in crops],
            labels=whole.labels[rows],
            patients=whole.patients[rows],
            frame_labels=[whole.frame_labels[row][span] for row, span in crops],
        )

    def predict(self, clips: Clips) -> Array:
        pieces = []
        spans_without_context = []
        for clip in clips:
            for start in range(0, len(clip), PIECE_FRAMES):
                left_context = min(start, CONTEXT_FRAMES)
                pieces.append(clip[start - left_context : start + PIECE_FRAMES + CONTEXT_FRAMES])
                spans_without_context.append(slice(left_context, left_context + PIECE_FRAMES))
        scores: dict[int, Array] = {}
        batch_size = min(max(_MOST_VALUES // self.scaler.width, 1), _MOST_PIECES)
        for positions, frame_scores in self.batch_scores(pieces, batch_size):
            lengths = lengths_of([pieces[position] for position in positions])
            piece_scores = unpack(frame_scores, lengths)
            scores.update(zip(positions.tolist(), piece_scores, strict=True))
        return np.concatenate(
            [scores[index][span] for index, span in enumerate(spans_without_context)]
        )


def _crop_starts(length: int, size: int, rng: np.random.Generator) -> list[int]:
    """Return random starts of crops that cover the recording about once.

    A crop that would overhang an end of the recording is moved inside it. Otherwise the ends would
    be seen less often than the middle.
    """
    if length <= size:
        return [0]
    count = round(length / size)
    centres = (np.arange(count) + rng.random()) * length / count
    starts = (centres - size / 2).clip(0, length - size)
    return list(starts.astype(int))
