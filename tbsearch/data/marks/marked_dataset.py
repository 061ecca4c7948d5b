"""Joins the files of a manifest's `events` column to its clips."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import ClassVar, cast

from tbsearch.base.files import digest
from tbsearch.config.settings import DataSettings
from tbsearch.data.audio.clips import END_TOLERANCE, Clip
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset, assemble_dataset, read_clips
from tbsearch.data.marks.events import Event, read_events, within
from tbsearch.data.tables.manifest import Fault, Manifest
from tbsearch.errors import InputError, suggest
from trainables.examples import Array


@dataclass(frozen=True)
class MarkedDataset(Dataset):
    """Recordings with marked coughs. A row's label is whether it holds a cough."""

    classes: ClassVar[tuple[int, ...]] = (1,)  # A recording with coughs has frames of both kinds.
    classes_text: ClassVar[str] = "with a marked cough"

    events: list[Array] = field(default_factory=list)
    """Each clip's coughs, as (start, end) in seconds from the clip's start."""

    def take(self, kept: Array) -> "MarkedDataset":
        taken = cast(MarkedDataset, super().take(kept))
        return replace(taken, events=list(compress(self.events, kept)))

    @cached_property
    def digests(self) -> dict[str, str]:
        marks = digest([spans.tolist() for spans in self.events])
        return super().digests | {"marked coughs": marks}


def load_marked_dataset(
    manifest: Manifest, cache: ArrayCache, synthetic: bool, options: DataSettings
) -> MarkedDataset:
    """Load a dataset as `load_dataset` does, and also read each row's file of marked coughs."""
    clips, faults = read_clips(manifest, cache)
    marks = read_marks(manifest, clips, options.event_labels, faults)
    rows = manifest.rows.assign(
        label=[int(len(marks.get(row, ())) > 0) for row in manifest.rows.index]
    )
    dataset = assemble_dataset(
        replace(manifest, rows=rows), clips, faults, synthetic, False, options
    )
    return MarkedDataset(**vars(dataset), events=[marks[row] for row in dataset.rows.index])


def read_marks(
    manifest: Manifest, clips: dict[int, Clip], wanted: Sequence[str], faults: list[Fault]
) -> dict[int, Array]:
    """Return each row's coughs as (start, end) times, and add any problems to `faults`."""
    if "events" not in manifest.rows:
        raise InputError(
            f"{manifest.source} has no column events. Detection needs one that names each "
            "recording's Audacity labels, Praat TextGrid or Raven table."
        )
    files = manifest.rows["events"]
    events = dict[str, list[Event] | str]({"": []})
    for file in set(files) - {""}:
        try:
            events[file] = read_events(Path(file), wanted, manifest.options.strict)
        except InputError as error:
            events[file] = str(error)
    read = [found for found in events.values() if isinstance(found, list)]
    texts = _cough_texts(manifest.source, read, wanted)
    marks = {}
    for row, file, label in manifest.rows[["events", "label"]].itertuples():
        found = events[file]
        clip = clips.get(row)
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
            marks[row] = within([e for e in found if e.text in texts], start, start + clip.seconds)
    return marks


def _cough_texts(source: Path, files: list[list[Event]], wanted: Sequence[str]) -> set[str]:
    """Return the label texts that mark a cough. Raise `InputError` if that is ambiguous."""
    kinds = {event.text: event.kind for events in files for event in events}
    chosen = set()
    for name in wanted:
        if not (texts := {t for t, kind in kinds.items() if name.casefold() in (t, kind)}):
            hint = suggest(name, set(kinds.values()) - {""})
            raise InputError(f"data.event_labels: no label of {source} says {name}. {hint}")
        chosen |= texts
    # Numbers count coughs, unless one comes twice in a file: then they are classes.
    numbered = [[event.text for event in events if event.text[-1:].isdecimal()] for events in files]
    if any(len(set(texts)) < len(texts) for texts in numbered):
        classes = set(kinds)
    else:
        classes = {"" if kind.isdecimal() else kind for kind in kinds.values()}
    if not wanted and len(classes) > 1 and classes != {"", "cough"}:
        raise InputError(
            f"The label files of {source} mark several kinds of sound: "
            f"{', '.join(sorted(name or '(no text)' for name in classes)):.300}. "
            "Say which are coughs, as in data.event_labels=cough"
        )
    return chosen or set(kinds)
