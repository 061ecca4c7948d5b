"""Which pre-training clips a fold may use, given who its test patients are."""

from dataclasses import dataclass, field

import numpy as np

from tbsearch.base.files import digest
from tbsearch.data.copies.matching import found_among
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.ids import patient_key
from trainables.examples import Array

_HELD_OUT_SHARE = 0.1


@dataclass(frozen=True)
class Source:
    """Digests of where a clip comes from. Equal digests mean the same person or the same audio."""

    patient: str
    """The digest of the patient's id."""
    sounds: frozenset[str]
    """The digests of the clip's samples, and of the whole recording from which it was cut."""
    acoustic_fingerprint: Array = field(compare=False, repr=False)
    """What recognises the same sound after it was encoded anew, which changes its digests."""

    @property
    def digests(self) -> frozenset[str]:
        """Return the digests of the clip's patient and audio together."""
        return self.sounds | {self.patient}


def sources(dataset: Dataset) -> list[Source]:
    """Return the `Source` of each clip.

    A silent clip has no audio digests, since silence is the same whoever recorded it.
    """
    return [
        Source(
            digest(patient_key(patient)),
            frozenset() if clip.silent else frozenset({clip.sound, clip.whole_sound}),
            clip.acoustic_fingerprint,
        )
        for patient, clip in zip(dataset.rows["patient"], dataset.clips, strict=True)
    ]


def digests_of(clips: list[Source]) -> set[str]:
    """Return every patient and audio digest of these clips."""
    digests: set[str] = set()
    for clip in clips:
        digests |= clip.digests
    return digests


def allowed(corpus: list[Source], tested: list[Source], near_copies: bool = True) -> Array:
    """Return the positions in `corpus` of the clips that a fold may pre-train on.

    Those are the clips of people who share no id and no audio with `tested`, the fold's test clips.
    With `near_copies`, audio that was encoded anew counts as shared too.
    """
    tested_digests = digests_of(tested)
    # One matching clip shows who a person is, so their other clips go too.
    barred = {clip.patient for clip in corpus if not clip.digests.isdisjoint(tested_digests)}
    if near_copies and tested:
        remaining = [clip for clip in corpus if clip.patient not in barred]
        copies = found_among(
            [clip.acoustic_fingerprint for clip in remaining],
            [clip.acoustic_fingerprint for clip in tested],
        )
        barred |= {remaining[position].patient for position in copies}
    return np.flatnonzero([clip.patient not in barred for clip in corpus])


def hold_out(patients: Array, labels: Array, seed: int) -> Array:
    """Return each clip's inner fold: 0 for a held-out tenth of the people, and -1 for the rest.

    Pre-training chooses its epoch on the held-out people. People with and without a positive clip
    are drawn separately. A group of one person is left to training.
    """
    rng = np.random.default_rng(seed)
    inner = np.full(len(patients), -1)
    positives = np.unique(patients[labels == 1])
    negatives = np.setdiff1d(patients, positives)
    for group in (positives, negatives):
        if len(group) > 1:
            count = max(1, round(_HELD_OUT_SHARE * len(group)))
            chosen = rng.choice(group, count, replace=False)
            inner[np.isin(patients, chosen)] = 0
    return inner
