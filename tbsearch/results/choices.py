"""What mattered in a search: the development AUC that each value of each choice gains or loses."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tbsearch.base.files import digest
from tbsearch.protocol.candidate import SUBSET
from tbsearch.protocol.trials import Trial
from tbsearch.stats.effects import Scores, effects
from trainables.examples import Array

MODEL = "model.name"
KIND = "features.kind"
BETTER = "better"
WORSE = "worse"
CHANCE = "could be chance"
UNKNOWN = "cannot be told"
COLUMNS = [
    *("key", "value", "gain", "low", "high", "verdict", "folds_agreeing", "folds"),
    *("trials", "pruned", "within", "varies_with"),
]
_MOST_VALUES_OF_A_RANGE = 4


@dataclass(frozen=True)
class _Choice:
    """One key, among the trials in which its values compete with each other."""

    key: str
    values: pd.Series
    """Each trial's, as categories. None where the choice does not apply."""
    within: str = ""
    """The branches of those trials, unless they are all."""
    companions: tuple[str, ...] = ()
    """Keys that never varied apart from this one."""


def choices_table(trials: Sequence[Trial], ranges: Collection[str] = ()) -> pd.DataFrame:
    """Return `COLUMNS` for each value of each key that varied among these trials.

    The keys in `ranges` were drawn from a range of numbers, which is cut into parts.
    """
    trials = [trial for trial in trials if trial.curve and trial.status in ("complete", "pruned")]
    # To pandas, None would mean that the key does not apply.
    stated = [{k: "null" if v is None else v for k, v in t.params.items()} for t in trials]
    params = pd.DataFrame(stated, dtype=object)
    params = params.drop(columns=SUBSET, errors="ignore")
    choices = _merged(list(_choices(params, ranges))) if trials else []
    if not choices:
        return pd.DataFrame(columns=COLUMNS)
    scores = Scores(
        _final_scores(trials),
        np.array([trial.fold for trial in trials]),
        np.array([digest(trial.params) for trial in trials]),
        params[MODEL].to_numpy(),
    )
    found = _effects(choices, scores)

    # So wide that, if nothing mattered, 19 searches in 20 would have no interval that excludes 0.
    comparisons = sum(len(table) if len(table) > 2 else 1 for table in found)
    reach = stdtrit(max(scores.degrees_of_freedom, 1), 1 - 0.025 / comparisons)
    is_pruned = pd.Series([trial.status == "pruned" for trial in trials])
    tables = []
    for choice, table in zip(choices, found, strict=True):
        by_value = is_pruned.groupby(choice.values, observed=False)
        rows = _judged(table, reach).assign(
            key=choice.key,
            value=table.index,
            trials=by_value.size(),
            pruned=by_value.sum(),
            within=choice.within,
            varies_with=[_companions_text(choice, value, params) for value in table.index],
        )
        tables.append(rows)
    # The choice with the widest gap between its best and its worst value comes first.
    tables.sort(key=lambda rows: -np.nan_to_num(rows["gain"].max() - rows["gain"].min(), nan=-1))
    return pd.concat(tables, ignore_index=True)[COLUMNS]


def _effects(choices: list[_Choice], scores: Scores) -> list[pd.DataFrame]:
    """Return each choice's effects, with all the others held equal.

    Where a branch has too few trials for that, it is compared as it was tried.
    """
    found = effects([choice.values for choice in choices], scores)
    kept = [
        place
        for place, choice in enumerate(choices)
        if choice.key in (MODEL, KIND) or found[place]["gain"].notna().all()
    ]
    if any(found[place]["gain"].isna().any() for place in kept):
        again = effects([choices[place].values for place in kept], scores)
        for place, table in zip(kept, again, strict=True):
            if found[place]["gain"].isna().any():
                found[place] = table
    return found


def _judged(table: pd.DataFrame, reach: float) -> pd.DataFrame:
    gain = table["gain"]
    by_fold = table.drop(columns=["gain", "error"])
    low = gain - reach * table["error"]
    high = gain + reach * table["error"]
    verdict = np.select([low.isna(), low > 1e-9, high < -1e-9], [UNKNOWN, BETTER, WORSE], CHANCE)
    return pd.DataFrame(
        {
            "gain": gain,
            "low": low,
            "high": high,
            "verdict": verdict,
            "folds_agreeing": (by_fold.mul(gain, axis=0) > 1e-12).sum(axis=1),
            "folds": by_fold.notna().sum(axis=1),
        }
    )


def _final_scores(trials: list[Trial]) -> list[Array]:
    """Return each trial's inner scores. A pruned one's are raised by what it had still to learn.

    That is what the complete trials of its model gained after the epoch at which it was stopped.
    """
    complete: dict[str, list[Trial]] = {}
    for trial in trials:
        if trial.status == "complete":
            complete.setdefault(trial.params[MODEL], []).append(trial)

    gains: dict[tuple[object, ...], float] = {}
    scores = []
    for trial in trials:
        gain = 0.0
        if trial.status == "pruned":
            stop = trial.params[MODEL], trial.params.get("train.epochs"), len(trial.curve)
            if stop not in gains:
                gains[stop] = _later_gain(trial, complete.get(trial.params[MODEL], []))
            gain = gains[stop]
        scores.append(np.array(trial.best.inner_scores) + gain)
    return scores


def _later_gain(pruned: Trial, complete: list[Trial]) -> float:
    epochs = len(pruned.curve)
    peers = [trial for trial in complete if len(trial.curve) >= epochs]
    planned = pruned.params.get("train.epochs")
    peers = [trial for trial in peers if trial.params.get("train.epochs") == planned] or peers
    gains = [
        peer.best.score - replace(peer, curve=peer.curve[:epochs]).best.score for peer in peers
    ]
    return fmean(gains) if gains else 0.0


def _choices(params: pd.DataFrame, ranges: Collection[str]) -> Iterator[_Choice]:
    """Yield the choice of a model, of its kind of features, and of each key within those."""
    models = params[MODEL]
    kinds = params[KIND].fillna("mel") if KIND in params else pd.Series("mel", params.index)
    branches = models
    if (kinds.groupby(models).transform("nunique") > 1).any():
        branches = models + " on " + kinds
    if models.nunique() > 1:
        yield _Choice(MODEL, _categories(models), companions=_fixed_by(models, params))
    for rivals, within in _rivals(kinds, models):
        own = kinds.where(rivals)
        yield _Choice(KIND, _categories(own), within, _fixed_by(own, params))
    for key in params.columns.drop([MODEL, KIND], errors="ignore"):
        column = _with_defaults(params[key], branches)
        # What suits one model says little of another, but features and augmentation are shared.
        by_model = key.startswith(("model.", "train.")) or key in ranges
        for _, values in column.groupby(models if by_model else np.zeros(len(models))):
            values = values.reindex(params.index)
            if key in ranges:
                values = _in_parts(values)
            for rivals, within in _rivals(values, branches):
                yield _Choice(key, _categories(values.where(rivals)), within)


def _with_defaults(values: pd.Series, branches: pd.Series) -> pd.Series:
    """Return the values with `default` where a branch only sometimes sets a key, to one value."""
    counts = values.map(repr, na_action="ignore").groupby(branches).transform("nunique")
    return values.mask(values.isna() & (counts == 1), "default")


def _rivals(values: pd.Series, branches: pd.Series) -> Iterator[tuple[pd.Series, str]]:
    """Yield each set of trials whose values can be compared, with the names of their branches.

    A branch takes part only if the key varies in it. Branches that share a value go together.
    """
    sets: list[tuple[set[str], set[str]]] = []
    for branch, own in values.dropna().map(repr).groupby(branches):
        names = {branch}
        texts = set(own)
        if len(texts) < 2:
            continue
        for overlapping in [each for each in sets if each[1] & texts]:
            sets.remove(overlapping)
            names |= overlapping[0]
            texts |= overlapping[1]
        sets.append((names, texts))
    for names, _ in sets:
        rivals = branches.isin(names) & values.notna()
        yield rivals, "" if rivals.all() else _branches_text(names, set(branches))


def _branches_text(names: set[str], every: set[str]) -> str:
    """Name a model alone where all of its branches are meant."""
    kinds: dict[str, list[str]] = {}
    for name in sorted(names):
        model, _, kind = name.partition(" on ")
        kinds.setdefault(model, []).append(kind)
    partial = {name.partition(" on ")[0] for name in every - names}
    return "; ".join(
        f"{model} on {', '.join(own)}" if model in partial else model
        for model, own in kinds.items()
    )


def _fixed_by(branches: pd.Series, params: pd.DataFrame) -> tuple[str, ...]:
    """Return the keys that differ between these branches, but within none of them."""
    texts = params[branches.notna()].map(repr, na_action="ignore")
    is_fixed = (texts.groupby(branches).nunique() <= 1).all() & (texts.nunique() > 1)
    return tuple(key for key in texts.columns[is_fixed] if key != branches.name)


def _merged(choices: list[_Choice]) -> list[_Choice]:
    """Return the choices, with those that divide the trials alike as one."""
    by_division: dict[bytes, _Choice] = {}
    for choice in choices:
        division = pd.factorize(choice.values)[0].tobytes()
        if first := by_division.get(division):
            choice = replace(first, companions=(*first.companions, choice.key))
        by_division[division] = choice
    return list(by_division.values())


def _in_parts(values: pd.Series) -> pd.Series:
    """Return each number's half or third of those that were tried, as its lowest and highest."""
    numbers = sorted({value for value in values.dropna() if _is_number(value)})
    if len(numbers) <= _MOST_VALUES_OF_A_RANGE:
        return values
    parts = np.array_split(np.array(numbers, object), 3 if len(numbers) >= 9 else 2)
    ends = {number: (part[0], part[-1]) for part in parts for number in part}
    return values.map(lambda v: ends[v] if _is_number(v) else v, na_action="ignore")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _categories(values: pd.Series) -> pd.Series:
    """Return the values as text. Numbers are in order, and anything else is as it was first met."""
    texts = values.map(_text, na_action="ignore")
    examples = dict(zip(texts.dropna(), values.dropna(), strict=True))
    order = list(examples)
    if {type(example) for example in examples.values()} in ({int}, {float}, {int, float}, {tuple}):
        order.sort(key=examples.__getitem__)
    return texts.astype(pd.CategoricalDtype(order))


def _text(value: object) -> str:
    if isinstance(value, tuple):
        low, high = value
        digits = next((n for n in range(3, 17) if f"{low:.{n}g}" != f"{high:.{n}g}"), 3)
        return " to ".join(f"{n:.{digits}g}" if isinstance(n, float) else str(n) for n in value)
    return repr(float(f"{value:.6g}")) if isinstance(value, float) else str(value)


def _companions_text(choice: _Choice, value: str, params: pd.DataFrame) -> str:
    """Return the values that the choice's companions have where it has this one."""
    own = params[choice.values == value]
    settings = []
    for key in choice.companions:
        values = own[key].dropna()
        texts = list(dict.fromkeys(map(_text, values)))
        if len(texts) > 1 and all(map(_is_number, values)):
            texts = [_text((values.min(), values.max()))]
        if texts:
            settings.append(f"{key}={' or '.join(texts)}")
    return ", ".join(settings)
