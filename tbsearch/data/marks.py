"""Joins the files of a manifest's `events` column to its clips."""

from collections.abc import Sequence
from pathlib import Path

from tbsearch.data.clips import END_TOLERANCE, Clip
from tbsearch.data.events import Event, event_kind, read_events, within
from tbsearch.data.manifest import Fault, Manifest
from tbsearch.errors import InputError, suggest
from trainables.examples import Array


def read_marks(
    manifest: Manifest, clips: dict[int, Clip], wanted: Sequence[str], faults: list[Fault]
) -> dict[int, Array]:
    """Each row's coughs. What is wrong with a row is added to `faults`."""
    if "events" not in manifest.rows:
        raise InputError(
            f"{manifest.source} has no column events. Detection needs one that names each "
            "recording's Audacity labels or Praat TextGrid."
        )
    files, events = manifest.rows["events"], dict[str, list[Event] | str]({"": []})
    for file in set(files) - {""}:
        try:
            events[file] = read_events(Path(file))
        except InputError as error:
            events[file] = str(error)
    present = {e.kind for found in events.values() if isinstance(found, list) for e in found}
    kinds, marks = _cough_kinds(manifest.source, present, wanted), {}
    for row, file, label in manifest.rows[["events", "label"]].itertuples():
        found, clip = events[file], clips.get(row)
        if isinstance(found, str):
            faults.append(Fault(row, found))
        elif label == 1 and not file:
            cause = "label is 1 but events is empty; for a recording without a cough, write 0"
            faults.append(Fault(row, cause))
        elif clip and (late := [e for e in found if e.end > clip.whole_seconds + END_TOLERANCE]):
            cause = (
                f"a label ends at {late[0].end:g} s, but the audio at {clip.whole_seconds:.3f} s"
            )
            faults.append(Fault(row, f"{file}: {cause}"))
        elif clip:
            start = clip.first / clip.sample_rate
            marks[row] = within([e for e in found if e.kind in kinds], start, start + clip.seconds)
    return marks


def _cough_kinds(source: Path, present: set[str], wanted: Sequence[str]) -> set[str]:
    for name in wanted:
        if event_kind(name) not in present:
            hint = suggest(name, present - {""})
            raise InputError(f"data.event_labels: no label of {source} says {name}. {hint}")
    named = sorted(kind for kind in present if kind and not kind.isdecimal())
    if not wanted and named and present - {named[0]}:
        raise InputError(
            f"The label files of {source} mark several kinds of sound: "
            f"{', '.join(sorted(kind or '(no text)' for kind in present)):.300}. "
            "Say which are coughs, as in data.event_labels=cough"
        )
    return set(map(event_kind, wanted)) or present
