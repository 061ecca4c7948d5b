"""Asks for the embeddings that a model was trained on, and checks the new ones against them.

These are the vectors that a user computes for each clip, and gives as files in `data.embeddings`.
"""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from tbsearch.data.audio.clips import Clip
from tbsearch.data.dataset import Dataset
from tbsearch.data.tables.manifest import Manifest
from tbsearch.errors import InputError
from tbsearch.results.saved_model import SavedModel, embeddings_read


def with_needed_embeddings(manifest: Manifest, models: Sequence[SavedModel]) -> Manifest:
    """Return the manifest with only the files that the models read, under their study's names."""
    files = manifest.options.embeddings
    needed = embeddings_read(models)
    study_names = list(models[0].embeddings)  # Every model lists them all, read or not.
    if len(files) == len(study_names) == 1:
        # A single file is taken for the study's single file, whatever the user has named it.
        files = dict(zip(study_names, files.values(), strict=True))
    if lacking := [name for name in needed if name not in files]:
        example = ",".join(f"{name}=FILE" for name in needed)
        raise InputError(
            f"The model reads the embeddings {' and '.join(lacking)}. Compute them for this audio "
            f"as for the study's, and add data.embeddings={example}"
        )
    warnings = list(manifest.warnings)
    if unread := [name for name in files if name not in needed]:
        warnings.append(f"The model does not read the embeddings {' or '.join(unread)}.")
    needed_files = {name: files[name] for name in needed}
    options = manifest.options.model_copy(update={"embeddings": needed_files})
    return replace(manifest, options=options, warnings=warnings)


def refuse_other_columns(clips: Sequence[Clip], models: Sequence[SavedModel]) -> None:
    """Raise `InputError` unless the clips' embeddings have the study's columns, in its order."""
    if not clips:
        return
    for name, profile in embeddings_read(models).items():
        columns = clips[0].embeddings[name].columns  # All clips have theirs from one table.
        if len(columns) != len(profile.columns):
            raise InputError(
                f"The embeddings {name} have {len(columns):,} features, and the study's had "
                f"{len(profile.columns):,}. Compute them as the study did."
            )
        # Names that only count the columns say nothing of their content, so they may differ.
        if _are_numbered(columns) and _are_numbered(profile.columns):
            continue
        pairs = zip(columns, profile.columns, strict=True)
        for place, (column, study_column) in enumerate(pairs, start=1):
            if column != study_column:
                raise InputError(
                    f"Feature {place} of the embeddings {name} is called {column}, and the study's "
                    f"was called {study_column}. Give the same columns, in the same order."
                )


def unusual_embeddings(dataset: Dataset, models: Sequence[SavedModel]) -> dict[str, pd.Series]:
    """Return whether each exam's embeddings are unlike the study's, by the warning's text."""
    if not dataset.clips:
        return {}
    unusual = {}
    for name, profile in embeddings_read(models).items():
        warning = (
            f"Their embeddings {name} are outside the study's range. Check that they come from the "
            "same encoder and settings."
        )
        unusual[warning] = profile.is_unusual(dataset.embeddings[name])
    return unusual


def _are_numbered(columns: Sequence[str]) -> bool:
    """Return whether the names only count up, as `0, 1, 2` and `e1, e2, e3` do."""
    stem = columns[0].rstrip("0123456789")
    numbers = [name.removeprefix(stem) for name in columns]
    if not all(number.isdecimal() for number in numbers):
        return False
    first = int(numbers[0])
    return [int(number) for number in numbers] == list(range(first, first + len(numbers)))
