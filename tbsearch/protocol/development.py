"""All that a trial may see. Nothing here holds, or points to, a test patient's row."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tbsearch.features.config import Augmentation, Perturbation
from trainables.examples import Array, Clips, Examples


@dataclass(frozen=True)
class DevelopmentRows:
    """One entry per development clip, in manifest order."""

    labels: Array
    patients: Array
    """Numbered within this fold's development set."""
    inner_fold: Array
    """Where the clip is held out; negative if never."""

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
        return Examples(self.versions[change], self.rows.labels, self.rows.patients)
