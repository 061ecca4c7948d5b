"""All that a trial may see. Nothing here holds, or points to, a test patient's row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tbsearch.features.config import Augmentation, Perturbation
from tbsearch.protocol.detection import frame_labels
from trainables.examples import Array, Clips, Examples


@dataclass(frozen=True)
class DevelopmentRows:
    """One entry per development clip, in manifest order."""

    labels: Array
    patients: Array
    """Numbered within this fold's development set."""
    inner_fold: Array
    """Where the clip is held out; negative if never."""
    events: Sequence[Array] | None = None
    """For detection: the marked coughs."""

    @property
    def inner_folds(self) -> int:
        """With nothing held out, there is one model, trained on every row."""
        return max(int(self.inner_fold.max()) + 1, 1)

    def held_out(self, inner: int) -> Array:
        return np.flatnonzero(self.inner_fold == inner)


@dataclass(frozen=True)
class DevelopmentView:
    rows: DevelopmentRows
    versions: Mapping[Perturbation, Clips]
    step: float = 0.0
    """For detection: the seconds between frames."""

    def training(self, inner: int, augment: Augmentation) -> Examples:
        rest = self.rows.inner_fold != inner
        positive = rest & (self.rows.labels == 1)
        return Examples.join(
            [
                self._examples(change).take(np.flatnonzero(positive if positives_only else rest))
                for change, positives_only in augment.copies()
            ]
        )

    def held_out(self, inner: int) -> Examples:
        """Never augmented."""
        return self._examples(Perturbation()).take(self.rows.held_out(inner))

    def _examples(self, change: Perturbation) -> Examples:
        clips, events = self.versions[change], self.rows.events
        frames = events and [
            frame_labels(spans, len(clip), self.step * change.speed)
            for spans, clip in zip(events, clips, strict=True)
        ]
        return Examples(clips, self.rows.labels, self.rows.patients, frames)
