"""The arrays that learners take and give."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Clips = Sequence[Array]
"""One float32 array of frames x features per clip. They may be read-only shared memory."""
State = dict[str, Array]
"""Everything that a learner has learnt, in a form that safetensors stores."""

_SINGLE_CLASS_SITE_WEIGHT = 1e-6
"""The factor on the weight of a row whose site has only one class, and so cannot be balanced.

It must not be 0, because the ridge estimator divides by the weights.
"""


@dataclass(frozen=True)
class Examples:
    """Clips, each with a 0/1 label and a whole number that stands for its patient."""

    clips: Clips
    labels: Array
    patients: Array
    sites: Array | None = field(default=None, kw_only=True)
    """A whole number for each clip's site or device.

    It is None unless training is to give every site or device the same share of positives.
    """
    exams: Array | None = field(default=None, kw_only=True)
    """A whole number for each clip's exam, which is one visit on one device. See `exam_numbers`."""
    shares: Array | None = field(default=None, kw_only=True)
    """If a visit can have several exams, each clip's weight: 1 over its visit's number of exams."""
    copies: Array | None = field(default=None, kw_only=True)
    """Which augmented copy each clip is, from 0 for the original. None if there are no copies."""

    @property
    def exam_numbers(self) -> Array:
        """Return each clip's exam, or its patient if there are no `exams`.

        Clips with the same number are scored together.
        """
        return self.patients if self.exams is None else self.exams

    @property
    def weights(self) -> Array:
        """Return each clip's weight, before any weighting of the classes."""
        return site_weights(self.labels, self.sites, self.shares)

    @property
    def targets(self) -> Array:
        """Return one label for each score that a learner gives."""
        return self.labels

    def __len__(self) -> int:
        return len(self.clips)

    def take(self, rows: Array) -> Self:
        """Return the examples at these positions."""
        taken: dict[str, Any] = {}
        for name, column in vars(self).items():
            if isinstance(column, np.ndarray):
                taken[name] = column[rows]
            elif column is not None:
                taken[name] = [column[row] for row in rows]
        return replace(self, **taken)

    @property
    def exam_copies(self) -> Array:
        """Return a whole number for each clip, which identifies both its exam and its copy."""
        if self.copies is None:
            return self.exam_numbers
        # The copy's number goes in the upper 32 bits, which no exam's number reaches.
        return self.exam_numbers + (self.copies << 32)

    def exam_means(self, known: dict[int, Array] | None = None) -> "Examples":
        """Return one example for each exam and each copy of it, with the mean of its clips.

        That example's clip has a single row: the mean of the clips' mean rows.

        `known` is a cache of those rows by `exam_copies`, which is read and added to. It may be
        shared with other examples in which each exam has the same clips.
        """
        means = {} if known is None else known
        clip_means: dict[int, list[Array]] = {}
        for clip, exam_copy in zip(self.clips, self.exam_copies.tolist(), strict=True):
            if exam_copy not in means:
                clip_means.setdefault(exam_copy, []).append(mean_row(clip))
        for exam_copy, rows in clip_means.items():
            total = sum(rows[1:], start=rows[0])
            means[exam_copy] = (total / len(rows))[None]
        distinct, first_clips = np.unique(self.exam_copies, return_index=True)
        mean_clips = [means[exam_copy] for exam_copy in distinct.tolist()]
        return replace(self.take(first_clips), clips=mean_clips)

    def join(self, *others: Self) -> Self:
        """Return these examples followed by the others."""
        joined: dict[str, Any] = {}
        for name, column in vars(self).items():
            if column is None:
                continue
            parts = [getattr(examples, name) for examples in (self, *others)]
            if isinstance(column, np.ndarray):
                joined[name] = np.concatenate(parts)
            else:
                joined[name] = list(chain(*parts))
        return replace(self, **joined)


@dataclass(frozen=True)
class FrameExamples(Examples):
    """Clips with a label for each frame. A learner learns those, and not the clips' labels."""

    frame_labels: Clips
    """For each clip, an array with a 0/1 label for each of its frames."""

    @property
    def targets(self) -> Array:
        # NumPy cannot concatenate an empty list. With no clips, `labels` is an empty array too.
        if len(self) == 0:
            return self.labels
        return np.concatenate(self.frame_labels).astype(np.int64)


def lengths_of(clips: Clips) -> Array:
    """Return the number of frames in each clip."""
    return np.fromiter(map(len, clips), np.int64, len(clips))


def mean_row(clip: Array) -> Array:
    """Return the mean of a clip's rows. A single row is its own mean, and is not copied."""
    return np.asarray(clip[0] if len(clip) == 1 else clip.mean(axis=0))


def unpack(values: Array, lengths: Array) -> list[Array]:
    """Split concatenated clips apart again, without copying."""
    edges = [0, *np.cumsum(lengths).tolist()]
    return [values[start:end] for start, end in pairwise(edges)]


def segment_means(values: Array, lengths: Array) -> Array:
    """Cut the last axis into consecutive runs of these `lengths`, and return the mean of each."""
    values = values.astype(np.float64, copy=False)
    # With as many runs as values, each run is a single value.
    if len(lengths) == values.shape[-1]:
        return values
    starts = np.cumsum(lengths) - lengths
    return np.asarray(np.add.reduceat(values, starts, axis=-1) / lengths)


def class_weights(labels: Array, shares: Array | None = None) -> Array:
    """Return the weights of classes 0 and 1: inverse to their sizes, averaging 1 over rows.

    `shares` say how much each row counts towards those sizes.
    """
    sizes = np.bincount(labels, weights=shares, minlength=2)
    # Each of the 2 classes gets half the total weight. An absent class is given the size 1, to
    # avoid dividing by zero.
    return np.asarray(sizes.sum() / (2 * np.where(sizes > 0, sizes, 1)))


def site_weights(labels: Array, sites: Array | None, shares: Array | None = None) -> Array:
    """Return a weight for each row under which every site has the same share of positives.

    A model then gains nothing by recognising the site. Each site and each class keeps its total
    weight, except that a site with only one class among these rows gets almost none.

    `shares` are the rows' weights before this balancing, and are returned as they are without
    `sites`.
    """
    if shares is None:
        shares = np.ones(len(labels))
    if sites is None:
        return shares
    # `sizes` is sites x classes: the total weight of each class at each site. `expected` is what
    # those totals would be if the class were independent of the site.
    sizes = np.zeros((sites.max() + 1, 2))
    np.add.at(sizes, (sites, labels), shares)
    expected = np.outer(sizes.sum(axis=1), sizes.sum(axis=0)) / shares.sum()
    has_both_classes = sizes.all(axis=1, keepdims=True)
    factors = np.where(
        has_both_classes, expected / np.where(sizes > 0, sizes, 1), _SINGLE_CLASS_SITE_WEIGHT
    )
    return np.asarray(shares * factors[sites, labels])


def prefixed(prefix: str, state: State) -> State:
    """Return the state with `prefix` and a dot before every name."""
    return {f"{prefix}.{name}": value for name, value in state.items()}


def section(prefix: str, state: State) -> State:
    """Return the entries under `prefix`, without it. This is the inverse of `prefixed`."""
    start = f"{prefix}."
    return {
        name.removeprefix(start): value for name, value in state.items() if name.startswith(start)
    }


def state_digest(state: State) -> str:
    """Return a hash of a state's names and values, by which equal weights are recognised."""
    digest = hashlib.sha256()
    for name in sorted(state):
        digest.update(name.encode() + state[name].tobytes())
    return digest.hexdigest()
