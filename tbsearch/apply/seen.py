"""Finds the new people whom a model has met before, by their id or by their audio."""

from collections.abc import Collection, Iterable

import pandas as pd

from tbsearch.apply.inputs import training_clips
from tbsearch.apply.scoring import Scored
from tbsearch.config.settings import DataSettings, FoldName
from tbsearch.data.copies.matching import found_among
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.ids import number_key, patient_key
from tbsearch.results.cohort import read_fingerprints
from tbsearch.results.folder import RunFolder
from tbsearch.results.result import Result, read_csv


def seen_before(
    run: Result, folds: Collection[FoldName], scored: Scored, options: DataSettings, same_ids: bool
) -> list[str]:
    """Return the patients of `scored` on whom the winners of `folds` were trained or adapted.

    Their scores would flatter the model. `same_ids` says whether an id means the same person in the
    new data as in the old. If it does not, only the audio is compared.
    """
    cohorts = {run.folder: training_clips(run, folds)}
    if clinic := run.folder.adapted:
        cohorts[clinic] = read_csv(clinic.cohort)
    # The study may have had the whole recordings or the coughs cut from them, so both are compared.
    datasets = [scored.as_given, scored.as_scored] if scored.segmented else [scored.as_given]
    seen: set[str] = set()
    for folder, clips in cohorts.items():
        seen |= _patients_among(folder, clips, datasets, options, same_ids)
    return sorted(seen)


def _patients_among(
    folder: RunFolder,
    clips: pd.DataFrame,
    datasets: Iterable[Dataset],
    options: DataSettings,
    same_ids: bool,
) -> set[str]:
    """Return the patients who share an id or audio with these `clips` of a folder's cohort.

    `clips` must be indexed by their positions in `cohort.csv`, which is the fingerprints' order.
    A fingerprint finds audio that sounds the same, and a digest finds identical samples.
    """
    stored = read_fingerprints(folder) if options.near_copies == "find" else []
    known_fingerprints = [stored[position] for position in clips.index] if stored else []
    # Both keys ignore case and spacing. `number_key` also takes 12 and 12.0 for one id.
    key_of = patient_key if options.ids == "literal" else number_key
    known_ids = set(map(key_of, clips["patient"])) if same_ids else set()
    # The column "sound" has the digest of each clip, and "recording" that of its whole file.
    known_digests = {*clips["sound"], *clips["recording"]}
    seen = set()
    for dataset in datasets:
        fingerprints = [clip.acoustic_fingerprint for clip in dataset.clips]
        near_copies = found_among(fingerprints, known_fingerprints)
        patients_and_clips = zip(dataset.rows["patient"], dataset.clips, strict=True)
        for position, (patient, clip) in enumerate(patients_and_clips):
            digests = {clip.sound, clip.whole_sound}
            # Two people's silent clips can be identical without being copies.
            is_exact_copy = not clip.silent and bool(digests & known_digests)
            if key_of(patient) in known_ids or position in near_copies or is_exact_copy:
                seen.add(patient)
    return seen
