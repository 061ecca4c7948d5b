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
    """Return the patients on whom these models were trained, or on whom they were adapted."""
    cohorts = {run.folder: training_clips(run, folds)}
    if clinic := run.folder.adapted:
        cohorts[clinic] = read_csv(clinic.cohort)
    datasets = [scored.given, scored.heard] if scored.segmented else [scored.given]
    seen: set[str] = set()
    for folder, clips in cohorts.items():
        seen |= _among(folder, clips, datasets, options, same_ids)
    return sorted(seen)


def _among(
    folder: RunFolder,
    clips: pd.DataFrame,
    datasets: Iterable[Dataset],
    options: DataSettings,
    same_ids: bool,
) -> set[str]:
    """Return the patients who share an id or audio with these `clips` of a folder's cohort."""
    stored = read_fingerprints(folder) if options.near_copies == "find" else []
    known = [stored[position] for position in clips.index] if stored else []
    key = patient_key if options.ids == "literal" else number_key
    keys = set(map(key, clips["patient"])) if same_ids else set()
    sounds = {*clips["sound"], *clips["recording"]}
    seen = set()
    for dataset in datasets:
        copies = found_among([clip.acoustic_fingerprint for clip in dataset.clips], known)
        for n, (patient, clip) in enumerate(
            zip(dataset.rows["patient"], dataset.clips, strict=True)
        ):
            same_audio = not clip.silent and {clip.sound, clip.whole_sound} & sounds
            if key(patient) in keys or n in copies or same_audio:
                seen.add(patient)
    return seen
