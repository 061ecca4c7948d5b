"""Finds the same sound under two patients, which would be trained on and tested on."""

import pandas as pd

from tbsearch.data.audio.clips import Clip
from tbsearch.data.copies.matching import matching_pairs
from tbsearch.data.levels import VISIT
from tbsearch.data.tables.manifest import Fault
from tbsearch.errors import naming, pluralize

NEAR_COPY = "sounds like a copy of"
"""The words in a near copy's fault by which `tbsearch check` tells it from other faults."""
_PAIRS_NAMED = 3
"""How many pairs the warning about near copies gives as examples."""
_COPIES_COMPARED = 20
"""The most duplicates of one sound that later rows are compared with.

Further duplicates are already faults, and comparing all with all would take quadratic time.
"""


def find_copies(clips: dict[int, Clip], rows: pd.DataFrame) -> list[Fault]:
    """Return a fault for each row whose audio equals or overlaps another patient's earlier row.

    One patient's audio under two visits is a fault too, if their labels differ.

    `clips` and the manifest's `rows` are both by row number.
    """
    patients = rows["patient"].to_dict()
    labels = rows["label"].to_dict()
    # Rows may share audio only if they have the same owner. The owner is the patient or, in a study
    # with visits, the patient together with the label.
    owners = patients
    if VISIT in rows:
        owners = {row: (patients[row], labels[row]) for row in patients}
    # The rows seen so far: by the digest of their clip, and by that of their whole recording and
    # then by owner.
    by_sound: dict[str, list[int]] = {}
    by_recording: dict[str, dict[object, list[int]]] = {}
    faults = []
    for row, clip in clips.items():
        # All silent clips are alike, without being copies of one another.
        if clip.silent:
            continue
        same_sound = by_sound.setdefault(clip.sound, [])
        rows_by_owner = by_recording.setdefault(clip.whole_sound, {})
        identical = [other for other in same_sound if owners[other] != owners[row]]
        others = identical or _overlapping_rows(clip, owners[row], rows_by_owner, clips)
        if others:
            # The message names a row with another label, if there is one.
            other = max(others, key=lambda earlier: labels[earlier] != labels[row])
            # A row without a label has -1, which contradicts nothing.
            contradicts = {labels[row], labels[other]} == {0, 1}
            relation = "is identical to" if identical else "overlaps"
            cause = (
                f"the audio of patient {patients[row]} {relation} that of patient "
                f"{patients[other]} in row {other}"
            )
            if contradicts and patients[other] == patients[row]:
                cause += ", at a visit with the other label"
            elif contradicts:
                cause += ", who has the other label"
            # One copy can stay, unless there is no telling which label is right.
            also_invalidates = tuple(others) if contradicts else ()
            faults.append(Fault(row, cause, also_invalidates))
        # Later rows are compared with this one, unless it is a copy beyond `_COPIES_COMPARED`.
        if not others or len(same_sound) < _COPIES_COMPARED:
            same_sound.append(row)
        rows_by_owner.setdefault(owners[row], []).append(row)
    return faults


def _overlapping_rows(
    clip: Clip, owner: object, rows_by_owner: dict[object, list[int]], clips: dict[int, Clip]
) -> list[int]:
    """Return the other owners' rows that overlap a clip, among those of the same recording."""
    overlapping = []
    for other_owner, rows in rows_by_owner.items():
        if other_owner == owner:
            continue
        for row in rows:
            if clips[row].first < clip.stop and clip.first < clips[row].stop:
                overlapping.append(row)
    return overlapping


def find_near_copies(clips: dict[int, Clip], rows: pd.DataFrame) -> list[Fault]:
    """Return a fault for each row that sounds the same as another patient's earlier row.

    Such a copy was encoded anew, resampled, made louder or trimmed.
    """
    row_numbers = list(clips)
    table = rows.loc[row_numbers]
    patients = table["patient"].tolist()
    labels = table["label"].tolist()
    fingerprints = [clip.acoustic_fingerprint for clip in clips.values()]
    faults = []
    for first, second in matching_pairs(fingerprints, patients):
        # A row without a label has -1, which contradicts nothing.
        contradicts = {labels[first], labels[second]} == {0, 1}
        cause = (
            f"the audio of patient {patients[second]} {NEAR_COPY} that of patient "
            f"{patients[first]} in row {row_numbers[first]}"
        )
        if contradicts:
            cause += ", who has the other label"
        # The earlier row can stay, unless there is no telling which label is right.
        also_invalidates = (row_numbers[first],) if contradicts else ()
        faults.append(Fault(row_numbers[second], cause, also_invalidates))
    return faults


def near_copies_warning(faults: list[Fault]) -> str:
    """Return the warning for the faults of `find_near_copies`, when their rows are kept."""
    return naming(
        f"One sound is under two patients in {pluralize(len(faults), 'pair')} of rows, so it can "
        "be both trained on and tested on. tbsearch check lists them all, and data.on_error=skip "
        "leaves them out.",
        [f"row {row}: {cause}" for row, cause, _ in faults[:_PAIRS_NAMED]],
    )
