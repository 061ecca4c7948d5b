"""The arrays that learners take and give."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Clips = Sequence[Array]
"""One float32 array of frames x features per clip. They may be read-only shared memory."""
State = dict[str, Array]
"""Everything that a learner has learnt, in a form that safetensors stores."""


@dataclass(frozen=True)
class Examples:
    """Clips, each with a 0/1 label and a whole number that stands for its patient."""

    clips: Clips
    labels: Array
    patients: Array
    sites: Array | None = field(default=None, kw_only=True)
    """A whole number for each clip's site or device, if the classes are balanced within those."""
    exams: Array | None = field(default=None, kw_only=True)
    """A whole number for each clip's exam, which is one visit on one device. See `exam_numbers`."""
    shares: Array | None = field(default=None, kw_only=True)
    """Each clip's weight, if a visit can have several exams: 1 over their number."""
    copies: Array | None = field(default=None, kw_only=True)
    """Which augmented copy each clip is, from 0 for the original. None if there are no copies."""

    @property
    def exam_numbers(self) -> Array:
        """Return which clips are scored together. Without `exams`, those of one patient are."""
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
        taken: dict[str, Any] = {
            name: column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows]
            for name, column in vars(self).items()
            if column is not None
        }
        return replace(self, **taken)

    @property
    def exam_copies(self) -> Array:
        """Return a whole number for each clip's exam, and another for each copy of that exam."""
        return self.exam_numbers if self.copies is None else self.exam_numbers + (self.copies << 32)

    def exam_means(self, known: dict[int, Array] | None = None) -> "Examples":
        """Return one example for each exam and each copy of it, with the mean of its clips.

        `known` keeps the means, for other examples in which an exam has the same clips.
        """
        means = {} if known is None else known
        groups: dict[int, list[Array]] = {}
        for clip, exam in zip(self.clips, self.exam_copies.tolist(), strict=True):
            if exam not in means:
                groups.setdefault(exam, []).append(clip[0] if len(clip) == 1 else clip.mean(0))
        means |= {exam: (sum(rows[1:], rows[0]) / len(rows))[None] for exam, rows in groups.items()}
        exams, first = np.unique(self.exam_copies, return_index=True)
        return replace(self.take(first), clips=[means[exam] for exam in exams.tolist()])

    def join(self, *others: Self) -> Self:
        """Return these examples followed by the others."""
        joined: dict[str, Any] = {}
        for name in (name for name, column in vars(self).items() if column is not None):
            parts = [getattr(each, name) for each in (self, *others)]
            joined[name] = (
                np.concatenate(parts) if isinstance(parts[0], np.ndarray) else list(chain(*parts))
            )
        return replace(self, **joined)


@dataclass(frozen=True)
class FrameExamples(Examples):
    """Clips with a label for each frame, which is then what is learnt."""

    frame_labels: Clips

    @property
    def targets(self) -> Array:
        return np.concatenate(self.frame_labels).astype(np.int64) if len(self) else self.labels


def lengths_of(clips: Clips) -> Array:
    return np.fromiter(map(len, clips), np.int64, len(clips))


def unpack(values: Array, lengths: Array) -> list[Array]:
    """Split concatenated clips apart again, without copying."""
    ends = np.cumsum(lengths).tolist()
    return [values[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def segment_means(values: Array, lengths: Array) -> Array:
    """Return the mean of each consecutive run along the last axis."""
    values = values.astype(np.float64, copy=False)
    if len(lengths) == values.shape[-1]:
        return values
    return np.asarray(np.add.reduceat(values, np.cumsum(lengths) - lengths, axis=-1) / lengths)


def class_weights(labels: Array, shares: Array | None = None) -> Array:
    """Return the weights of classes 0 and 1: inverse to their sizes, averaging 1 over rows.

    `shares` say how much each row counts towards those sizes.
    """
    sizes = np.bincount(labels, shares, minlength=2)
    return np.asarray(sizes.sum() / (2 * np.where(sizes > 0, sizes, 1)))


def site_weights(labels: Array, sites: Array | None, shares: Array | None = None) -> Array:
    """Return a weight for each row under which every site has the same share of positives.

    Sites and classes keep their sizes. A site with only one class here gets almost no weight.
    `shares` are the rows' weights before that.
    """
    if shares is None:
        shares = np.ones(len(labels))
    if sites is None:
        return shares
    sizes = np.zeros((sites.max() + 1, 2))
    np.add.at(sizes, (sites, labels), shares)
    expected = np.outer(sizes.sum(axis=1), sizes.sum(axis=0)) / shares.sum()
    has_both_classes = sizes.all(axis=1, keepdims=True)
    factors = np.where(has_both_classes, expected / np.where(sizes > 0, sizes, 1), 1e-6)
    return np.asarray(shares * factors[sites, labels])


def prefixed(prefix: str, state: State) -> State:
    """Return the state with `prefix` and a dot before every name."""
    return {f"{prefix}.{name}": value for name, value in state.items()}


def section(prefix: str, state: State) -> State:
    """Return the entries under `prefix`, without it. This is the inverse of `prefixed`."""
    start = f"{prefix}."
    return {name.removeprefix(start): v for name, v in state.items() if name.startswith(start)}


def state_digest(state: State) -> str:
    digest = hashlib.sha256()
    for name in sorted(state):
        digest.update(name.encode() + state[name].tobytes())
    return digest.hexdigest()
