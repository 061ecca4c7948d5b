"""All that a trial may see. Nothing here holds, or points to, a test patient's row."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tbsearch.features.alterations import ORIGINAL, ClipVersion
from tbsearch.features.config import Augmentation
from trainables.examples import Array, Clips, Examples


@dataclass(frozen=True)
class DevelopmentRows:
    """The label, patient and inner fold of each development clip, in manifest order."""

    labels: Array
    patients: Array
    """Each clip's patient, numbered within this fold's development set."""
    inner_fold: Array
    """The inner fold in which each clip is held out; negative if it never is."""
    sites: Array | None = field(default=None, kw_only=True)
    """Each clip's site or device as a number, under `protocol.balance`."""
    exams: Array | None = field(default=None, kw_only=True)
    """Each clip's exam, numbered within the development set. If None, each patient has one exam."""
    shares: Array | None = field(default=None, kw_only=True)
    """The share that each clip's exam has of its visit, under `data.device`."""
    sounds: Array | None = field(default=None, kw_only=True)
    """Each clip's kind of sound, under `data.sound`."""

    @property
    def inner_folds(self) -> int:
        """Return the number of inner models: one, trained on every row, if nothing is held out."""
        return max(int(self.inner_fold.max()) + 1, 1)

    @property
    def exam_numbers(self) -> Array:
        """Each clip's exam, which is its patient if each patient has one exam."""
        return self.patients if self.exams is None else self.exams

    @property
    def first_clips(self) -> Array:
        """The position of each exam's first clip."""
        return np.unique(self.exam_numbers, return_index=True)[1]

    def take(self, positions: Array) -> "DevelopmentRows":
        """Return the rows at these positions."""
        columns = {name: column for name, column in vars(self).items() if column is not None}
        return DevelopmentRows(**{name: column[positions] for name, column in columns.items()})

    def held_out(self, inner: int) -> Array:
        """Return the positions of the clips that an inner fold holds out."""
        return np.flatnonzero(self.inner_fold == inner)

    @property
    def held_out_labels(self) -> Array:
        """The label of each patient who is ever held out. One whose label changes has both."""
        pairs = np.column_stack([self.patients, self.labels])[self.inner_fold >= 0]
        return np.unique(pairs, axis=0)[:, 1]

    def of_sound(self, sound: str | None) -> Array:
        """Return whether a candidate for this kind of sound reads each clip."""
        return is_of_sound(self.sounds, sound, len(self.labels))

    def can_train_on(self, sound: str | None) -> bool:
        """Return whether this kind of sound has both classes in every inner model's training set.

        Some clip of it must also be held out.
        """
        if sound is None:
            return True
        is_read = self.of_sound(sound)
        for inner in range(self.inner_folds):
            in_training = is_read & (self.inner_fold != inner)
            if len(set(self.labels[in_training])) != 2:
                return False
        return bool((self.inner_fold[is_read] >= 0).any())

    def examples(self, clips: Clips, step: float) -> Examples:
        """Return these rows as examples, with `clips` as their features.

        `step` is the seconds of original audio between frames. Only the subclass for detection
        reads it, to give each frame a label.
        """
        return Examples(
            clips,
            self.labels,
            self.patients,
            sites=self.sites,
            exams=self.exams,
            shares=self.shares,
        )


@dataclass(frozen=True)
class DevelopmentView:
    """A fold's development rows, with the features of each altered version of their clips."""

    rows: DevelopmentRows
    versions: Mapping[ClipVersion, Clips]
    """The features of every row's clip: as recorded, and under each alteration for training."""
    step: float = 0.0
    """The seconds between frames."""
    sound: str | None = None
    """The kind of sound that the candidate reads."""

    def training(self, inner: int, augment: Augmentation) -> Examples:
        """Return an inner fold's training examples, followed by their augmented copies."""
        in_training = (self.rows.inner_fold != inner) & self.rows.of_sound(self.sound)
        positive_in_training = in_training & (self.rows.labels == 1)
        by_version: list[Examples] = []
        for version, positives_only in augment.copies():
            kept = positive_in_training if positives_only else in_training
            by_version.append(self._examples(version).take(np.flatnonzero(kept)))
        original, *copies = by_version
        if not copies:
            return original
        sizes = [len(examples) for examples in by_version]
        # Each example is marked with the number of its copy, which is 0 for the original.
        copy_numbers = np.repeat(np.arange(len(by_version)), sizes)
        return replace(original.join(*copies), copies=copy_numbers)

    def held_out(self, inner: int) -> Examples:
        """Return an inner fold's held-out examples, of every kind of sound and never augmented."""
        return self._examples(ORIGINAL).take(self.rows.held_out(inner))

    def is_read(self, inner: int) -> Array:
        """Return whether the candidate reads each of an inner fold's held-out examples."""
        return np.asarray(self.rows.of_sound(self.sound)[self.rows.held_out(inner)])

    def _examples(self, version: ClipVersion) -> Examples:
        # A frame of a clip that is played faster covers more of the original audio.
        return self.rows.examples(self.versions[version], self.step * version.speed)


def is_of_sound(sounds: Array | None, sound: str | None, clips: int) -> Array:
    """Return whether each of so many `clips` is of the kind `sound`.

    `sounds` has each clip's kind. If `sounds` or `sound` is None, every clip counts as of that
    kind.
    """
    if sounds is None or sound is None:
        return np.ones(clips, bool)
    return np.asarray(sounds == sound)


def among_all(scores: Array, is_scored: Array) -> Array:
    """Spread the scores of some clips over all clips, along the last axis, with NaN for the rest.

    `is_scored` is true for the clips that `scores` covers.
    """
    if is_scored.all():
        return scores
    placed = np.full((*scores.shape[:-1], len(is_scored)), np.nan)
    placed[..., is_scored] = scores
    return placed
