"""`tbsearch segment`: from recordings to a manifest of their coughs."""

import errno
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import soundfile

from tbsearch.apply.coughs import Coughs, find_coughs, is_yamnet, load_segmenter
from tbsearch.apply.inputs import load_winners, read_audio_or_manifest, training_clips
from tbsearch.base.files import atomic_file, write_atomically
from tbsearch.base.outputs import refuse_overwriting, written_together
from tbsearch.base.progress import Listener
from tbsearch.config.settings import DataSettings, FoldChoice, Section
from tbsearch.data.audio.containers import AudioError
from tbsearch.data.audio.recordings import sound_digest
from tbsearch.data.audio.stream import stream
from tbsearch.data.marks.events import audacity_text
from tbsearch.data.tables.ids import patient_key
from tbsearch.data.tables.manifest import write_manifest
from tbsearch.errors import naming, pluralize
from tbsearch.results.result import Result
from trainables.examples import Array

_JOINED_MANIFEST = "manifest.csv"
"""The name of the manifest in the folder `joined`."""


class SegmentOptions(Section):
    """The keys of `tbsearch segment`, which docs/detection.md describes.

    Four of them name outputs. `out` is the manifest of coughs, `scores` a table of every frame's
    score, `labels` a folder of Audacity's label files, and `joined` a folder of audio files that
    hold only the coughs.
    """

    data: DataSettings = DataSettings()
    out: Path | None = None
    model: Path | None = None
    fold: FoldChoice = None
    scores: Path | None = None
    labels: Path | None = None
    joined: Path | None = None


def segment(options: SegmentOptions, listener: Listener) -> pd.DataFrame:
    """Find the coughs, write the files that were asked for, and return a manifest of the coughs."""
    outputs = options.model_dump(include={"out", "scores", "labels", "joined"})
    if options.joined:
        outputs["the manifest of joined"] = options.joined / _JOINED_MANIFEST
    refuse_overwriting(**outputs)
    segmenter = load_segmenter(options.model, options.fold, listener)
    manifest = read_audio_or_manifest(options.data, labelled=False)
    for warning in manifest.warnings:
        listener.warn(warning)
    coughs = find_coughs(segmenter, manifest, options.data)
    table = coughs.table
    if seen := _seen_in_training(options, coughs):
        warning = (
            f"The detector was trained on {pluralize(len(seen), 'patient')} whom it now cuts, "
            "by id or by audio. It finds their coughs better than it will a stranger's, which can "
            "flatter a study of them."
        )
        listener.warn(naming(warning, seen))
    for row, cause in coughs.skipped[["row", "cause"]].itertuples(index=False):
        listener.warn(f"row {row} was left out: {cause}")
    segmentations = coughs.segmentations.values()
    minutes = sum(segmentation.seconds for segmentation in segmentations) / 60
    listener.note(
        f"{pluralize(len(table), 'cough')} in {pluralize(len(segmentations), 'recording')} "
        f"({minutes:.1f} min)"
    )
    lost = sorted(set(manifest.rows["patient"]) - set(table["patient"]))
    if lost:
        warning = f"No cough was found for {pluralize(len(lost), 'patient')}, who will be missing."
        listener.warn(naming(warning, lost))
    _write(options, coughs)
    return table


def _write(options: SegmentOptions, coughs: Coughs) -> None:
    with written_together(options.scores, options.labels, options.joined, options.out) as drafts:
        if options.scores:
            write_manifest(drafts[options.scores], coughs.scores)
        if options.labels:
            for row, name in _file_names(coughs):
                text = audacity_text(coughs.events(row))
                write_atomically(drafts[options.labels] / f"{name}.txt", text)
        if options.joined:
            _write_joined(drafts[options.joined], coughs)
        if options.out:
            write_manifest(drafts[options.out], coughs.table)


def _seen_in_training(options: SegmentOptions, coughs: Coughs) -> list[str]:
    """Return the patients who share an id or a recording with those that trained the detector."""
    if options.model is None or is_yamnet(options.model):
        return []  # Neither the energy rule nor YAMNet was trained on a user's patients.
    folder, winners = load_winners(options.model, options.fold)
    # Only the run's cohort and splits are read, so its `Result` can have an empty summary.
    trained = training_clips(Result(folder.path, {}), folds=list(winners))
    trained_ids = set(map(patient_key, trained["patient"]))
    trained_digests = set(trained["recording"])  # The digests of whole files' samples.
    rows = coughs.manifest.rows.loc[list(coughs.segmentations)]
    same_id = rows["patient"].map(patient_key).isin(trained_ids)
    # A digest takes another pass through the file, which is spared where the id already matches.
    other_paths = set(rows.loc[~same_id, "path"])
    copies = {path for path in other_paths if _streamed_digest(path) in trained_digests}
    same_audio = rows["path"].isin(copies)
    return sorted(set(rows.loc[same_id | same_audio, "patient"]))


def _streamed_digest(path: str) -> str | None:
    """Return what `sound_digest` gives for a whole file; None if it cannot be read to its end."""
    try:
        return sound_digest(block.samples for block in stream(path))
    except AudioError:
        return None


def _file_names(coughs: Coughs) -> Iterator[tuple[int, str]]:
    """Yield each row with its audio file's stem. If stems repeat, all get their row's number."""
    paths = coughs.manifest.rows.loc[list(coughs.segmentations), "path"]
    stems = paths.map(lambda path: Path(path).stem)
    # Case is ignored, since some file systems ignore it.
    repeats = stems.str.casefold().duplicated().any()
    return ((row, f"{stem}-{row}" if repeats else stem) for row, stem in stems.items())


def _write_joined(folder: Path, coughs: Coughs) -> None:
    """Write each recording's coughs end to end, and a manifest of the files.

    Haritaoglu et al. (2022, section III-E) train a classifier on such cough-only audio.
    """
    files = {}
    for row, name in _file_names(coughs):
        spans = coughs.events(row)
        if len(spans):
            files[row] = str(folder / f"{name}.wav")
            with atomic_file(Path(files[row])) as partial:
                _join(coughs.manifest.rows.loc[row, "path"], spans, partial)
    cells = coughs.manifest.cells.loc[list(files)].assign(path=list(files.values()))
    # These columns give times in the original files, which do not hold in the joined ones.
    cells = cells.drop(columns=["start", "end", "events"], errors="ignore")
    write_manifest(folder / _JOINED_MANIFEST, cells)


def _join(source: str, spans: Array, target: Path) -> None:
    """Write the `spans` of an audio file, which are in seconds, end to end to a WAV file."""
    rate = next(stream(source)).sample_rate
    block_start = 0  # The file is read in blocks. This is the number of a block's first sample.
    try:
        with soundfile.SoundFile(
            target, "w", samplerate=rate, channels=1, subtype="FLOAT", format="WAV"
        ) as file:
            sample_spans = (spans * rate).round().astype(int)
            for block in stream(source):
                # A span that lies outside this block gives an empty slice. Negative positions are
                # raised to 0, since they would count from the block's end.
                for first, stop in (sample_spans - block_start).clip(0):
                    file.write(block.samples[first:stop])
                block_start += len(block.samples)
    except soundfile.SoundFileError:  # soundfile does not pass on the operating system's reason.
        raise OSError(errno.EIO, "The audio cannot be written. Is the disk full?") from None
