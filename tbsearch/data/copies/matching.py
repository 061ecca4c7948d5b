"""Finds the pairs of clips whose acoustic fingerprints match, in time about linear in the clips."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from tbsearch.data.audio.fingerprints import BITS, PEAKS
from trainables.examples import Array, lengths_of

_QUADRUPLES = np.array(list(combinations(range(PEAKS), 4)))
_NEIGHBOURS = 3
"""How many of the frames that share a hash each is paired with. All would be quadratic."""
_VERIFIED_PER_CLIP = 8
_LEAST_AGREEMENT = 0.62
"""The share of equal bits. Unrelated frames have a half."""
_LEAST_Z = 9.0
"""In standard errors above a half, which a short overlap needs more agreement to reach."""
_LEAST_OVERLAP = 0.4
"""The share of the smaller fingerprint's frames that the other must have too."""
_INDEPENDENT_BITS = 60
"""Per frame. Neighbouring bins and frames overlap, so most of the bits repeat others."""
_HASHES_AT_ONCE = 4_000_000


def matching_pairs(
    fingerprints: Sequence[Array], groups: Sequence[object]
) -> list[tuple[int, int]]:
    """Return the positions, lower first, of the clips that hold the same sound.

    Clips of one group, such as one patient's, are not compared with one another.
    """
    if not sum(map(len, fingerprints)):
        return []
    candidates = _candidates(fingerprints, pd.factorize(pd.Series(groups))[0])
    return sorted(
        {(a, b) for a, b, shift in candidates if _is_match(fingerprints[a], fingerprints[b], shift)}
    )


def found_among(wanted: Sequence[Array], known: Sequence[Array]) -> set[int]:
    """Return the positions in `wanted` of the clips that match one in `known`."""
    pairs = matching_pairs([*wanted, *known], [0] * len(wanted) + [1] * len(known))
    return {first for first, _ in pairs}


def _candidates(fingerprints: Sequence[Array], groups: Array) -> list[tuple[int, int, int]]:
    """Return likely pairs of clips, each with the shift in frames from the first to the second.

    Two frames are likely the same if they share four of their peaks.
    """
    frames = np.concatenate(fingerprints)
    clips = np.repeat(np.arange(len(fingerprints)), lengths_of(fingerprints))
    votes = []
    for hashes, owners in _hashes(frames["peaks"].astype(np.int64)):
        order = np.lexsort([owners, hashes])
        hashes = hashes[order]
        owners = owners[order]
        # Keep one frame for each hash and clip, or a steady sound would crowd out the others.
        first = (np.diff(hashes, prepend=-1) != 0) | (np.diff(clips[owners], prepend=-1) != 0)
        hashes = hashes[first]
        owners = owners[first]
        for step in range(1, _NEIGHBOURS + 1):
            same = hashes[step:] == hashes[:-step]
            a = owners[:-step][same]
            b = owners[step:][same]
            vote = np.column_stack([clips[a], clips[b], frames["time"][b] - frames["time"][a]])
            votes.append(vote[groups[clips[a]] != groups[clips[b]]])
    counts = pd.DataFrame(np.concatenate(votes), columns=["a", "b", "shift"]).value_counts()
    ranked = counts.reset_index().sort_values(["count", "a", "b", "shift"], ascending=False)
    ranked = ranked.drop_duplicates(["a", "b"])
    likely = np.minimum(ranked.groupby("a").cumcount(), ranked.groupby("b").cumcount())
    return list(
        map(tuple, ranked.loc[likely < _VERIFIED_PER_CLIP, ["a", "b", "shift"]].to_numpy().tolist())
    )


def _hashes(peaks: Array) -> Iterator[tuple[Array, Array]]:
    """Yield every four peaks of a frame as one number, with the frame's position.

    They come in portions, by their second peak, so that memory stays small.
    """
    portions = min(-(-len(peaks) * len(_QUADRUPLES) // _HASHES_AT_ONCE), BITS)
    remainders = (peaks % portions).astype(np.int16).T.copy()
    for portion in range(portions):
        owners = [np.flatnonzero(remainders[four[1]] == portion) for four in _QUADRUPLES]
        hashes = [
            peaks[rows][:, four] @ BITS ** np.arange(4)
            for rows, four in zip(owners, _QUADRUPLES, strict=True)
        ]
        yield np.concatenate(hashes), np.concatenate(owners)


def _is_match(first: Array, second: Array, shift: int) -> bool:
    shifted = first["time"] + np.array([[shift], [shift - 1], [shift + 1]])
    times = second["time"]
    partners = times.searchsorted(shifted).clip(max=len(times) - 1)
    shared = times[partners] == shifted
    differing = np.bitwise_count(first["bits"] ^ second["bits"][partners]).sum(axis=2)
    for frames, bits in zip(
        shared.sum(1).tolist(), np.vecdot(shared, differing).tolist(), strict=True
    ):
        if frames >= max(_LEAST_OVERLAP * min(len(first), len(second)), 1):
            agreement = 1 - bits / (frames * BITS)
            z = (2 * agreement - 1) * (_INDEPENDENT_BITS * frames) ** 0.5
            if agreement >= _LEAST_AGREEMENT and z >= _LEAST_Z:
                return True
    return False
