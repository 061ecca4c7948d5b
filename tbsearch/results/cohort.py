"""The run folder's record of who was studied."""

import pandas as pd

from tbsearch.base.files import write_atomically
from tbsearch.data.audio.fingerprints import pack_fingerprints, unpack_fingerprints
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import SOUND
from tbsearch.protocol.splits import Fold
from tbsearch.protocol.splits_file import splits_table
from tbsearch.results.folder import RunFolder
from tbsearch.results.weights import read_state, write_state
from trainables.examples import Array


def write_cohort(folder: RunFolder, dataset: Dataset, splits: list[Fold]) -> None:
    """Write `cohort.csv`, `splits.csv`, the clips' fingerprints and any `skipped.csv`."""
    write_atomically(folder.cohort, cohort_table(dataset).to_csv(index_label="row"))
    write_atomically(folder.splits, splits_table(splits).to_csv(index=False))
    write_fingerprints(folder, [clip.acoustic_fingerprint for clip in dataset.clips])
    write_skipped(folder, dataset)


def cohort_table(dataset: Dataset) -> pd.DataFrame:
    """Return the content of `cohort.csv`, with a row for each clip.

    It has the clip's patient and any visit and device, its label, site, kind of sound, length and
    sample rate. `sound` is a digest of the clip's samples, and `recording` of the whole recording
    that it was cut from.
    """
    clips = pd.DataFrame(
        [
            (round(clip.seconds, 4), clip.sample_rate, clip.sound, clip.whole_sound)
            for clip in dataset.clips
        ],
        index=dataset.rows.index,
        columns=["seconds", "sample_rate", "sound", "recording"],
    )
    # The column "sound" is the digest of a clip's audio, so the kind of sound needs another name.
    described = dataset.rows.filter(["label", "site", SOUND]).rename(columns={SOUND: "sound_kind"})
    return pd.concat([dataset.levels, described, clips], axis=1)


def write_skipped(folder: RunFolder, dataset: Dataset) -> None:
    """Write the manifest's rows that were left out, if there are any."""
    if len(dataset.skipped):
        write_atomically(folder.skipped, dataset.skipped.to_csv(index=False))


def write_fingerprints(folder: RunFolder, fingerprints: list[Array]) -> None:
    """Write each clip's acoustic fingerprint, by which `predict` recognises the study's audio."""
    write_state(folder.fingerprints, pack_fingerprints(fingerprints))


def read_fingerprints(folder: RunFolder) -> list[Array]:
    """Return a fingerprint for each row of `cohort.csv`. Runs of format 1 stored none."""
    if not folder.fingerprints.exists():
        return []
    return unpack_fingerprints(read_state(folder.fingerprints))
