"""Finds the pairs of clips whose acoustic fingerprints match, in time about linear in the clips.

A fingerprint is an array of frames, each with a `time`, `peaks` and `bits`, as
`audio/fingerprints.py` describes. Likely pairs are first looked up by *hashes*, each of which is
four of a frame's peaks as one number. Only those pairs are then verified by their bits.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from tbsearch.data.audio.fingerprints import BITS, PEAKS
from trainables.examples import Array, lengths_of

_QUADRUPLES = np.array(list(combinations(range(PEAKS), 4)))
"""Every choice of four of a frame's peaks."""
_NEIGHBOURS = 3
"""A frame is paired with this many others of the same hash. All pairs would take quadratic time."""
_VERIFIED_PER_CLIP = 8
"""A pair is verified if it is among this many likeliest pairs of either of its clips."""
_LEAST_AGREEMENT = 0.62
"""The share of bits that must be equal. Unrelated frames agree in half of them."""
_LEAST_Z = 9.0
"""The standard errors by which the agreement must exceed a half. Short overlaps must agree more."""
_LEAST_OVERLAP = 0.4
"""The share of the smaller fingerprint's frames that the other must have too."""
_INDEPENDENT_BITS = 60
"""How many independent bits a frame counts for in the standard error. That is far fewer than
`BITS`, since neighbouring bins and frames overlap, and so most of the bits repeat others."""
_HASHES_AT_ONCE = 4_000_000
"""About how many hashes are held in memory at a time."""


def matching_pairs(
    fingerprints: Sequence[Array], groups: Sequence[object]
) -> list[tuple[int, int]]:
    """Return the positions, lower first, of the clips that hold the same sound.

    Clips of one group, such as one patient's, are not compared with one another.
    """
    if not sum(map(len, fingerprints)):
        return []
    group_codes, _ = pd.factorize(pd.Series(groups))
    pairs = set()
    for first, second, shift in _candidates(fingerprints, group_codes):
        if _is_match(fingerprints[first], fingerprints[second], shift):
            pairs.add((first, second))
    return sorted(pairs)


def found_among(wanted: Sequence[Array], known: Sequence[Array]) -> set[int]:
    """Return the positions in `wanted` of the clips that match one in `known`."""
    groups = [0] * len(wanted) + [1] * len(known)
    pairs = matching_pairs([*wanted, *known], groups)
    # Every pair has one clip of each group, and the lower position is the one in `wanted`.
    return {first for first, _ in pairs}


def _candidates(fingerprints: Sequence[Array], groups: Array) -> list[tuple[int, int, int]]:
    """Return likely pairs of clips, each with the shift in frames from the first to the second.

    Two frames are likely the same if they share four of their peaks. Each such pair of frames is a
    vote for its two clips, `a` and `b`, and for the shift between them.
    """
    frames = np.concatenate(fingerprints)
    clip_of_frame = np.repeat(np.arange(len(fingerprints)), lengths_of(fingerprints))
    votes = []
    for hashes, positions in _hashes(frames["peaks"].astype(np.int64)):
        # Sort by hash and then by position, so that frames of equal hash lie in order of clip.
        order = np.lexsort([positions, hashes])
        hashes = hashes[order]
        positions = positions[order]
        # Keep one frame for each hash and clip, or a steady sound would crowd out the others.
        # No hash or clip is -1, so the very first frame is always kept.
        is_first = np.diff(hashes, prepend=-1) != 0
        is_first |= np.diff(clip_of_frame[positions], prepend=-1) != 0
        hashes = hashes[is_first]
        positions = positions[is_first]
        for step in range(1, _NEIGHBOURS + 1):
            same_hash = hashes[step:] == hashes[:-step]
            # These are the positions of frames of equal hash that are `step` apart in the order.
            earlier = positions[:-step][same_hash]
            later = positions[step:][same_hash]
            shifts = frames["time"][later] - frames["time"][earlier]
            of_step = np.column_stack([clip_of_frame[earlier], clip_of_frame[later], shifts])
            across_groups = groups[clip_of_frame[earlier]] != groups[clip_of_frame[later]]
            votes.append(of_step[across_groups])
    counts = pd.DataFrame(np.concatenate(votes), columns=["a", "b", "shift"]).value_counts()
    ranked = counts.reset_index().sort_values(["count", "a", "b", "shift"], ascending=False)
    ranked = ranked.drop_duplicates(["a", "b"])  # Each pair keeps the shift with the most votes.
    # A pair has a rank by votes among the pairs with the same `a`, and another among those with the
    # same `b`. The better of the two counts.
    best_rank = np.minimum(ranked.groupby("a").cumcount(), ranked.groupby("b").cumcount())
    likely = ranked.loc[best_rank < _VERIFIED_PER_CLIP, ["a", "b", "shift"]]
    return list(map(tuple, likely.to_numpy().tolist()))


def _hashes(peaks: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the hashes of all frames, each with its frame's position. `peaks` is frames x `PEAKS`.

    They come in portions, so that memory stays small. A hash's portion is the remainder of its
    second peak, divided by the number of portions. So equal hashes are always in the same portion.
    """
    hash_count = len(peaks) * len(_QUADRUPLES)
    # A peak is a bin below `BITS`, so any further portions would be empty.
    portions = min(math.ceil(hash_count / _HASHES_AT_ONCE), BITS)
    place_values = BITS ** np.arange(4)  # The four peaks are the digits of a number in base `BITS`.
    # This is `PEAKS` x frames, in a small type and copied, so that each row is quick to scan.
    remainders = (peaks % portions).astype(np.int16).T.copy()
    for portion in range(portions):
        hashes = []
        positions = []
        for quadruple in _QUADRUPLES:
            in_portion = np.flatnonzero(remainders[quadruple[1]] == portion)
            hashes.append(peaks[in_portion][:, quadruple] @ place_values)
            positions.append(in_portion)
        yield np.concatenate(hashes), np.concatenate(positions)


def _is_match(first: Array, second: Array, shift: int) -> bool:
    """Return whether two fingerprints' bits agree at this shift in frames, or at one beside it."""
    # `shifted` and the next arrays are 3 shifts x the frames of `first`. `partners` has the frame
    # of `second` that each would fall on, and `shared` says whether `second` really has that time.
    shifted = first["time"] + np.array([[shift], [shift - 1], [shift + 1]])
    times = second["time"]
    partners = times.searchsorted(shifted).clip(max=len(times) - 1)
    shared = times[partners] == shifted
    differing = np.bitwise_count(first["bits"] ^ second["bits"][partners]).sum(axis=2)
    frames_by_shift = shared.sum(axis=1).tolist()
    differing_by_shift = np.vecdot(shared, differing).tolist()
    for frames, differing_bits in zip(frames_by_shift, differing_by_shift, strict=True):
        if frames >= max(_LEAST_OVERLAP * min(len(first), len(second)), 1):
            agreement = 1 - differing_bits / (frames * BITS)
            # Among n unrelated bits, the agreement has the mean 1/2 and the standard error
            # 1/(2*sqrt(n)). This is the excess over 1/2, divided by that error.
            z_score = (2 * agreement - 1) * (_INDEPENDENT_BITS * frames) ** 0.5
            if agreement >= _LEAST_AGREEMENT and z_score >= _LEAST_Z:
                return True
    return False
