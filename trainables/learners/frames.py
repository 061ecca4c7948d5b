"""Trains a network that scores every frame of a recording."""

import numpy as np

from trainables.examples import Array, Clips, Examples, FrameExamples, lengths_of, unpack
from trainables.learners.epoch_loop import NetworkLearner
from trainables.learners.interface import CONTEXT_FRAMES, PIECE_FRAMES
from trainables.network import PlainFrameModule

_MOST_PIECES = 32
"""The most pieces that are scored in one batch."""
_MOST_VALUES = 8192
"""The limit on a batch's pieces times the features per frame.

Frames with many features have large activations, so fewer of them are scored at once.
"""


class FrameLearner(NetworkLearner):
    """Trains a detector on random crops of long recordings, and scores them piece by piece."""

    adapter = PlainFrameModule
    time_warp = False  # A warp would move frames away from their labels.

    def epoch_examples(self, rng: np.random.Generator) -> Examples:
        """Return new random crops of `train.crop` frames, each with the labels of its frames."""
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
        """Return the score of every frame, one clip after another.

        Each piece is scored with some context on both sides, so that the frames at its edges are
        not judged blind. The scores of that context are then dropped.
        """
        pieces = []
        spans_without_context = []
        for clip in clips:
            for start in range(0, len(clip), PIECE_FRAMES):
                left_context = min(start, CONTEXT_FRAMES)
                pieces.append(clip[start - left_context : start + PIECE_FRAMES + CONTEXT_FRAMES])
                spans_without_context.append(slice(left_context, left_context + PIECE_FRAMES))
        # Batches are formed by length, so each piece's scores are kept under its position in
        # `pieces`.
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
    """Return random starts of crops of `size` frames that cover `length` frames about once.

    A crop that would overhang an end of the recording is moved inside it. Otherwise the ends would
    be seen less often than the middle.
    """
    if length <= size:
        return [0]
    count = round(length / size)
    # The centres are evenly spaced, and all are shifted by one random fraction of that spacing.
    centres = (np.arange(count) + rng.random()) * length / count
    starts = (centres - size / 2).clip(0, length - size)
    return list(starts.astype(int))
