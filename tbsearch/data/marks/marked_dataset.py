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

    # A split needs no negative patients, as a recording with coughs has frames without one too.
    classes: ClassVar[tuple[int, ...]] = (1,)
    classes_text: ClassVar[str] = "with a marked cough"

    events: list[Array] = field(default_factory=list)
    """Each clip's coughs, as (start, end) in seconds from the clip's start."""

    def take(self, kept: Array) -> "MarkedDataset":
        taken = cast(MarkedDataset, super().take(kept))
        return replace(taken, events=list(compress(self.events, kept)))

    @cached_property
    def digests(self) -> dict[str, str]:
        """The digests of a `Dataset`, and one of the marks."""
        marks = digest([spans.tolist() for spans in self.events])
        return super().digests | {"marked coughs": marks}


def load_marked_dataset(
    manifest: Manifest, cache: ArrayCache, synthetic: bool, options: DataSettings
) -> MarkedDataset:
    """Load a dataset as `load_dataset` does, and also read each row's file of marked coughs."""
    clips, faults = read_clips(manifest, cache)
    marks = read_marks(manifest, clips, options.event_labels, faults)
    # The marks replace any labels of the manifest: a row is positive if its clip holds a cough.
    labels = [int(len(marks.get(row, ())) > 0) for row in manifest.rows.index]
    labelled = replace(manifest, rows=manifest.rows.assign(label=labels))
    dataset = assemble_dataset(
        labelled, clips, faults, synthetic, allow_copies=False, options=options
    )
    return MarkedDataset(**vars(dataset), events=[marks[row] for row in dataset.rows.index])


def read_marks(
    manifest: Manifest, clips: dict[int, Clip], wanted: Sequence[str], faults: list[Fault]
) -> dict[int, Array]:
    """Return each row's coughs as `MarkedDataset.events` has them. Add any problems to `faults`.

    `clips` are by row number, and `wanted` is the key `data.event_labels`.
    """
    if "events" not in manifest.rows:
        raise InputError(
            f"{manifest.source} has no column events. Detection needs one that names each "
            "recording's Audacity labels, Praat TextGrid or Raven table."
        )
    # Each file of marks is read once. An empty cell names no file, and means that there is no
    # cough.
    events_or_error: dict[str, list[Event] | str] = {"": []}
    for file in set(manifest.rows["events"]) - {""}:
        try:
            events_or_error[file] = read_events(Path(file), wanted, manifest.options.strict)
        except InputError as error:
            events_or_error[file] = str(error)
    readable = [events for events in events_or_error.values() if isinstance(events, list)]
    cough_texts = _cough_texts(manifest.source, readable, wanted)
    marks = {}
    for row, file, label in manifest.rows[["events", "label"]].itertuples():
        events = events_or_error[file]
        clip = clips.get(row)
        if isinstance(events, str):
            faults.append(Fault(row, events))
        elif label == 1 and not file:
            cause = "label is 1 but events is empty; for a recording without a cough, write 0"
            faults.append(Fault(row, cause))
        # A row without a clip is already among the `faults`.
        elif clip is None:
            continue
        elif overrun := _overrun_error(events, clip):
            faults.append(Fault(row, f"{file}: {overrun}"))
        else:
            coughs = [event for event in events if event.text in cough_texts]
            # Marks count from the start of the recording, of which the clip may be only a part.
            start = clip.first / clip.sample_rate
            marks[row] = within(coughs, start, start + clip.seconds)
    return marks


def _overrun_error(events: list[Event], clip: Clip) -> str | None:
    """Return an error message if an event ends after the clip's recording does, else None."""
    for event in events:
        if event.end > clip.whole_seconds + END_TOLERANCE:
            return f"a label ends at {event.end:g} s, but the audio at {clip.whole_seconds:.3f} s"
    return None


def _cough_texts(source: Path, files: list[list[Event]], wanted: Sequence[str]) -> set[str]:
    """Return the label texts that mark a cough. Raise `InputError` if that is ambiguous.

    `files` has the events of each file of marks. Without `wanted`, every text marks a cough,
    provided that the texts name only one class of sound.
    """
    kind_of_text = {event.text: event.kind for events in files for event in events}
    chosen = set()
    for name in wanted:
        texts = {text for text, kind in kind_of_text.items() if name.casefold() in (text, kind)}
        if not texts:
            hint = suggest(name, set(kind_of_text.values()) - {""})
            raise InputError(f"data.event_labels: no label of {source} says {name}. {hint}")
        chosen |= texts
    if wanted:
        return chosen

    # A number at the end of a label counts the coughs, as in "cough 1" and "cough 2". But if a file
    # has the same numbered label twice, the numbers must name classes of sound.
    if any(map(_repeats_a_numbered_label, files)):
        classes = set(kind_of_text)
    else:
        # A label that is only a number counts as one without text.
        classes = {"" if kind.isdecimal() else kind for kind in kind_of_text.values()}
    # Marks without text beside marks that say cough are all taken for coughs.
    if len(classes) > 1 and classes != {"", "cough"}:
        names = ", ".join(sorted(name or "(no text)" for name in classes))
        raise InputError(
            f"The label files of {source} mark several kinds of sound: {names:.300}. "
            "Say which are coughs, as in data.event_labels=cough"
        )
    return set(kind_of_text)


def _repeats_a_numbered_label(events: list[Event]) -> bool:
    numbered = [event.text for event in events if event.text[-1:].isdecimal()]
    return len(set(numbered)) < len(numbered)
