"""Notices visits, devices, kinds of sound and people that a manifest has and no key names.

The warnings reach the report, so they give columns' names but not their cells.

Visit, device and kind of sound are the *levels* that `data.visit`, `data.device` and `data.sound`
name. Clips that differ in a level that no key names are averaged into one score.
"""

import re
from collections.abc import Sequence

import pandas as pd

from tbsearch.config.settings import LEVELS, NO_COLUMN
from tbsearch.data.levels import SOUND, exam_ids, levels_of, visit_ids
from tbsearch.data.tables.clinical import MISSING_CELLS
from tbsearch.data.tables.manifest import STRUCTURAL_COLUMNS, Manifest
from tbsearch.data.tables.table import column_name, parse_number
from tbsearch.errors import naming, pluralize

_HEADERS = {
    "device": r"device|phone|smartphone|handset|mic|microphone|recorder|stethoscope|sensor",
    "sound": r"sound|(cough|recording|audio|clip|sample) ?(type|kind)|modality|task|^kind$|^type$",
    "visit": r"visit|session|time ?point|follow ?up|event|encounter|day|week|month|date|round",
}
"""For each level, the words that its column's name may have."""
_CELLS = {
    "device": r"\w*phone|pixel|samsung|galaxy|nokia|tecno|huawei|yeti|recorder|mic\b|device",
    "sound": r"cough|breath|vowel|speech|voice|counting|passive|forced|solicited",
    "visit": r"baseline|follow|(visit|session|day|week|month|v) ?\d|\d{4} \d\d \d\d",
}
"""For each level, how its cells may begin, once punctuation has been replaced with spaces."""
_ENDINGS = "(s|id|no|num|number|type|model|name)?"
"""What may be joined to a word of `_HEADERS`. A header such as DeviceID is read as deviceid."""
_CONSEQUENCES = {
    "device": "a patient's devices are averaged, and a device can stand in for the label unnoticed",
    "sound": "all kinds are averaged together",
    "visit": "a patient's visits are averaged together",
}
"""For each level, the words with which a warning says what follows if no key names it."""
_NOUNS = {"device": "a device", "sound": "a kind of sound", "visit": "a visit"}
_PERSON = (
    r"^((person|participant|subject|patient|speaker|child|individual|volunteer|user|record)"
    r"( ?(id|no|number|code|name))?|pid|mrn|uid|study ?id)$"
)
"""Matches a header that names a person, such as "participant id" or "mrn" (medical record number).
"""
_VISIT_IN_AN_ID = re.compile(
    r"(.*\d)(?:v\d{1,2}|[-_./ ]+\d?\d|[-_./ ]*[a-c])"
    r"|(.+?)[-_./ ]+(?:(?:visit|session|day|week|month|fu|tp|[vtmwd])[-_ ]?\d{1,3}"
    r"|baseline|bl|follow[-_ ]?up\d?|fu|pre|post|\d{4}-?[01]\d-?[0-3]\d)",
    re.IGNORECASE,
)
"""Matches an id that ends in something like a visit. Either group is the person's part of it.

In the first form, that part ends in a digit, and a short number or a letter follows: P5v2, P5_2 or
P5b. In the second, a separator and then a visit's name or a date follow: anna-week2 or
anna-baseline.
"""
_FEWEST_PEOPLE = 5
_MOST_IDS_OF_A_PERSON = 12
"""Ids are taken for visits only if they fall into at least `_FEWEST_PEOPLE` groups of at most
`_MOST_IDS_OF_A_PERSON` ids. Fewer or larger groups are more likely sites."""
_MOST_VALUES = 20
"""The most distinct values that a column of devices, kinds of sound or other categories may have.
"""
_YES_OR_NO = {"yes", "no", "y", "n", "true", "false"}
_LEAST_SHARE = 0.2
"""A column that looks like no level is warned of if it varies within this share of the patients."""


def unnamed_level_warnings(manifest: Manifest, clips_are_pooled: bool = True) -> list[str]:
    """Return a warning for each level that seems to be in the manifest, with the key to add.

    `clips_are_pooled` says that a patient's clips are averaged into one score. In detection they
    are not, and the only warning is that several ids seem to be one person.
    """
    warnings = _person_warnings(manifest.rows)
    if clips_are_pooled:
        warnings += column_warnings(manifest) + _site_warnings(manifest.rows)
    return warnings


def unread_sounds_warnings(manifest: Manifest) -> list[str]:
    """Return a warning if a model that knows no kinds of sound is given several.

    The caller checks that the model knows none. A user who has given `data.sound` is not warned.
    """
    if manifest.options.sound:
        return []
    rows = manifest.rows
    for name in rows:
        if name in STRUCTURAL_COLUMNS:
            continue
        cells = _filled(rows[name].astype(str))
        if _level_that_it_looks_like(name, cells) == "sound" and cells.nunique() > 1:
            return [
                f"The column {name} looks like a kind of sound, and the model averages all kinds "
                f"together. Keep only those that its study had, and add data.sound={NO_COLUMN}."
            ]
    return []


def column_warnings(manifest: Manifest, levels: Sequence[str] = LEVELS) -> list[str]:
    """Return a warning for each column that looks like one of these levels.

    One more warning lists the other columns of categories that vary among clips that are averaged.
    """
    rows = manifest.rows
    options = manifest.options
    named = {*STRUCTURAL_COLUMNS, "site", *map(column_name, options.levels.values())}
    # A column is called `original_NAME` if it was set aside when the manifest was read.
    others = [name for name in rows if name not in named and not name.startswith("original_")]
    # Clips are averaged if they have the same exam and kind of sound, and so the same value here.
    scored_together = exam_ids(levels_of(rows)) + rows.get(SOUND, "")
    # A level is open if its key is not given at all, not even as `none`.
    open_levels = [level for level in levels if not getattr(options, level)]
    least_varying = _LEAST_SHARE * rows["patient"].nunique()
    warning_of_level: dict[str, str] = {}
    unexplained = []
    for name in others:
        cells = _filled(rows[name])
        varying_patients = _patients_in_whom_it_varies(cells, scored_together, rows["patient"])
        level = _level_that_it_looks_like(name, cells)
        # Devices matter even if each patient has only one, since the device can reveal the label.
        has_several_devices = level == "device" and _has_few_values(cells)
        if level in open_levels and (varying_patients or has_several_devices):
            warning_of_level.setdefault(level, _level_warning(level, name))
        elif not level and varying_patients >= least_varying and _holds_categories(cells):
            unexplained.append(name)
    warnings = list(warning_of_level.values())
    remaining_levels = [level for level in open_levels if level not in warning_of_level]
    if unexplained and remaining_levels:
        keys = " or ".join(f"data.{level}" for level in remaining_levels)
        warnings.append(
            f"A patient's clips are averaged together, though they differ in "
            f"{' and '.join(unexplained)}. If that is a level of the study, name it with {keys}."
        )
    return warnings


def _person_warnings(rows: pd.DataFrame) -> list[str]:
    """Return a warning if several ids seem to be one person, by a column or by their endings."""
    leak = "One person could then be both trained on and tested on, which flatters every figure."
    for name in rows:
        # This is the column's name in the user's file, before any renaming.
        header = name.removeprefix("original_")
        if name in STRUCTURAL_COLUMNS or not re.match(_PERSON, _words(header)):
            continue
        pairs = rows.loc[_filled(rows[name]).index, ["patient", name]].drop_duplicates()
        # A column cannot name the person if one id has several of its values.
        if not pairs["patient"].is_unique:
            continue
        if ids := _ids_that_share(pairs.set_index("patient")[name]):
            warning = (
                f"The column {header} looks like the person behind the ids: {len(ids):,} ids share "
                f"its value with another. {leak} If so, add data.patient={header}, and name the "
                "column of visits with data.visit=NAME."
            )
            return [naming(warning, ids)]
    # No column shows it, so group the ids by what is left of them without a visit's ending.
    stems = {}
    for patient in rows["patient"].unique():
        match = _VISIT_IN_AN_ID.fullmatch(patient)
        stems[patient] = (match[1] or match[2]) if match else patient
    if ids := _ids_that_share(pd.Series(stems)):
        warning = (
            f"{len(ids):,} ids look like visits of fewer people, as they differ only in their "
            f"endings. {leak} If so, put the person and the visit in two columns, and add "
            "data.visit=NAME."
        )
        return [naming(warning, ids)]
    return []


def _ids_that_share(person_of_id: pd.Series) -> list[str]:
    """Return the ids whose supposed person has another id too.

    Return none if the groups do not look like people: if there are too few, or if most ids are in
    groups that are too large.
    """
    group_sizes = person_of_id.map(person_of_id.value_counts())
    is_person = group_sizes <= _MOST_IDS_OF_A_PERSON
    if person_of_id[is_person].nunique() < _FEWEST_PEOPLE or is_person.mean() < 0.5:
        return []
    return sorted(person_of_id.index[is_person & (group_sizes > 1)])


def _level_warning(level: str, name: str) -> str:
    return (
        f"The column {name} looks like {_NOUNS[level]}, but no key names it, so "
        f"{_CONSEQUENCES[level]}. Add data.{level}={name}, or data.{level}={NO_COLUMN} if that is "
        "meant."
    )


def _site_warnings(rows: pd.DataFrame) -> list[str]:
    """Return a warning if the site varies within a visit, or else between a patient's visits."""
    if "site" not in rows:
        return []
    levels = levels_of(rows)
    if varying := _patients_in_whom_it_varies(rows["site"], visit_ids(levels), rows["patient"]):
        where = "a visit of " if "visit" in levels else ""
        return [
            f"The site varies within {where}{pluralize(varying, 'patient')}. All of their clips "
            "count at their commonest site, so the figures by site cannot show what the other "
            "sites do. If the column names the recorder, give it as data.device instead. If people "
            "came back to another site, name the column of visits with data.visit."
        ]
    if varying := _patients_in_whom_it_varies(rows["site"], rows["patient"], rows["patient"]):
        return [
            f"The site varies between the visits of {pluralize(varying, 'patient')}. Each visit "
            "counts at its own site, and the patient stays on one side of every split."
        ]
    return []


def _patients_in_whom_it_varies(cells: pd.Series, within: pd.Series, patients: pd.Series) -> int:
    """Return how many patients have several values of `cells` under one value of `within`."""
    varies = cells.groupby(within[cells.index]).transform("nunique") > 1
    return int(patients[varies.index[varies]].nunique())


def _level_that_it_looks_like(name: str, cells: pd.Series) -> str | None:
    """Return the level that a column's name suggests, or else that most of its values suggest."""
    values = set(cells)
    # A column of yes and no answers a question, such as "has a phone", whatever its name.
    if not values or values <= _YES_OR_NO:
        return None
    for level, words in _HEADERS.items():
        # Visits may be dates, of which there can be many. Devices and kinds of sound are few.
        is_plausible = level == "visit" or _has_few_values(cells)
        if is_plausible and re.search(rf"\b({words}){_ENDINGS}\b", _words(name)):
            return level
    for level, beginnings in _CELLS.items():
        matching = [value for value in values if re.match(beginnings, _words(value))]
        if len(matching) > len(values) / 2:
            return level
    return None


def _filled(cells: pd.Series) -> pd.Series:
    """Return the cells that are not missing, in lower case."""
    cells = cells.str.casefold()
    return cells[~cells.isin(MISSING_CELLS)]


def _has_few_values(cells: pd.Series) -> bool:
    return bool(1 < cells.nunique() <= _MOST_VALUES)


def _holds_categories(cells: pd.Series) -> bool:
    """Return whether a column has few values, of which at least one is no number."""
    return _has_few_values(cells) and any(parse_number(cell) is None for cell in set(cells))


def _words(text: str) -> str:
    """Return a text with a space in place of each run of punctuation."""
    return re.sub(r"[\W_]+", " ", text).strip()
