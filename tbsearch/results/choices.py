"""What mattered in a search: the development AUC that each value of each choice gains or loses.

A "choice" is a key whose value differed between trials. A value's "gain" is by how much it raises
the AUC over the average of the key's values, with the other choices held equal. A "branch" here is
a model, or a model on one kind of features.

Values are compared by their `repr`, since Python counts 1, 1.0 and True as equal.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tbsearch.base.files import digest
from tbsearch.protocol.candidate import SUBSET, Params
from tbsearch.protocol.trials import Trial
from tbsearch.stats.effects import Scores, effects
from trainables.examples import Array

MODEL = "model.name"
KIND = "features.kind"
"""The key of the kind of features. A trial without it uses "mel"."""
# The verdicts on a value: its gain's interval is above 0, is below 0, includes 0, or is unknown.
BETTER = "better"
WORSE = "worse"
CHANCE = "could be chance"
UNKNOWN = "cannot be told"
COLUMNS = [
    "key",
    "value",
    "gain",
    "low",
    "high",
    "verdict",
    "folds_agreeing",
    "folds",
    "trials",
    "pruned",
    "within",
    "varies_with",
]
"""The columns of the table. docs/results.md explains each, under "What mattered"."""
_MOST_VALUES_OF_A_RANGE = 4
"""A range from which more distinct numbers were tried is cut into halves or thirds."""
_FEWEST_VALUES_FOR_THIRDS = 9
"""With fewer distinct numbers than this, such a range is cut into halves."""


@dataclass(frozen=True)
class _Choice:
    """One key, among the trials in which its values compete with each other."""

    key: str
    values: pd.Series
    """Each trial's value of the key, as a category. It is missing where the key does not apply."""
    within: str = ""
    """The branches whose trials have a value, as text. Empty if all trials take part."""
    companions: tuple[str, ...] = ()
    """The keys that only ever changed together with this one."""


@dataclass(frozen=True)
class _BranchGroup:
    """Branches that have tried a common value of one key, so that they can be compared."""

    names: set[str]
    """The names of the branches."""
    values: set[str]
    """The `repr` of every value of the key that any of them tried."""


def choices_table(trials: Sequence[Trial], ranges: Collection[str] = ()) -> pd.DataFrame:
    """Return `COLUMNS` for each value of each key that varied among these trials.

    The keys in `ranges` were drawn from a range of numbers, which is cut into parts.
    """
    trials = [trial for trial in trials if trial.curve and trial.status in ("complete", "pruned")]
    params = pd.DataFrame([_none_as_text(trial.params) for trial in trials], dtype=object)
    # The columns that a forward search chose are no key of the space, and are reported apart.
    params = params.drop(columns=SUBSET, errors="ignore")
    choices = _merged(list(_choices(params, ranges))) if trials else []
    if not choices:
        return pd.DataFrame(columns=COLUMNS)
    scores = Scores(
        inner=_final_scores(trials),
        folds=np.array([trial.fold for trial in trials]),
        configurations=np.array([digest(trial.params) for trial in trials]),
        models=params[MODEL].to_numpy(),
    )
    effect_tables = _effects(choices, scores)
    critical_value = _critical_value(effect_tables, scores)
    is_pruned = pd.Series([trial.status == "pruned" for trial in trials])
    tables = []
    for choice, table in zip(choices, effect_tables, strict=True):
        by_value = is_pruned.groupby(choice.values, observed=False)
        rows = _with_verdicts(table, critical_value).assign(
            key=choice.key,
            value=table.index,
            trials=by_value.size(),
            pruned=by_value.sum(),
            within=choice.within,
            varies_with=[_companions_text(choice, value, params) for value in table.index],
        )
        tables.append(rows)
    # The choice that mattered most comes first.
    tables.sort(key=_gain_spread, reverse=True)
    return pd.concat(tables, ignore_index=True)[COLUMNS]


def _none_as_text(params: Params) -> Params:
    """Replace None with "null". In a data frame, None would mean that the key does not apply."""
    return {key: "null" if value is None else value for key, value in params.items()}


def _critical_value(effect_tables: list[pd.DataFrame], scores: Scores) -> float:
    """Return how many standard errors an interval extends to each side of a gain.

    It has Bonferroni's correction: if no choice mattered, 19 searches in 20 would have no interval
    that excludes 0.
    """
    # The gains of a choice between two values mirror each other, so they are one comparison.
    comparisons = sum(len(table) if len(table) > 2 else 1 for table in effect_tables)
    # `stdtrit` is the quantile of Student's t. The 5% is 0.025 for each tail, shared among the
    # comparisons. A single inner fold gives no degree of freedom, but the quantile needs one.
    return stdtrit(max(scores.degrees_of_freedom, 1), 1 - 0.025 / comparisons)


def _gain_spread(rows: pd.DataFrame) -> float:
    """Return the gap between a choice's best and worst gain. With no gains, -1 sorts it last."""
    return float(np.nan_to_num(rows["gain"].max() - rows["gain"].min(), nan=-1))


def _effects(choices: list[_Choice], scores: Scores) -> list[pd.DataFrame]:
    """Return a table for each choice, with each value's `gain`, `error` and gain in each fold.

    There may be too few trials to tell the effect of a model, or of a kind of features, from the
    effects of its own keys. The fit is then repeated without the keys whose gains are unknown. Only
    the choices that had an unknown gain take their tables from that second fit.
    """
    tables = effects([choice.values for choice in choices], scores)
    # The positions of the choices that take part in a second fit.
    kept = [
        index
        for index, choice in enumerate(choices)
        if choice.key in (MODEL, KIND) or not _has_unknown_gain(tables[index])
    ]
    if any(_has_unknown_gain(tables[index]) for index in kept):
        refitted = effects([choices[index].values for index in kept], scores)
        for index, table in zip(kept, refitted, strict=True):
            if _has_unknown_gain(tables[index]):
                tables[index] = table
    return tables


def _has_unknown_gain(table: pd.DataFrame) -> bool:
    return bool(table["gain"].isna().any())


def _with_verdicts(table: pd.DataFrame, critical_value: float) -> pd.DataFrame:
    """Return each value's gain, its interval and verdict, and how many folds share its sign."""
    gain = table["gain"]
    # The other columns have the gain within each outer fold.
    by_fold = table.drop(columns=["gain", "error"])
    low = gain - critical_value * table["error"]
    high = gain + critical_value * table["error"]
    # The tiny margins keep a rounding error from counting as a gain or a loss.
    verdict = np.select(
        [low.isna(), low > 1e-9, high < -1e-9], [UNKNOWN, BETTER, WORSE], default=CHANCE
    )
    has_same_sign = by_fold.mul(gain, axis=0) > 1e-12
    return pd.DataFrame(
        {
            "gain": gain,
            "low": low,
            "high": high,
            "verdict": verdict,
            "folds_agreeing": has_same_sign.sum(axis=1),
            "folds": by_fold.notna().sum(axis=1),
        }
    )


def _final_scores(trials: list[Trial]) -> list[Array]:
    """Return each trial's AUC on each inner fold, raised for a pruned trial.

    A pruned trial stopped early, which would count against its values. So it is credited with what
    the complete trials of its model gained after the epoch at which it was stopped.
    """
    complete_by_model: dict[str, list[Trial]] = {}
    for trial in trials:
        if trial.status == "complete":
            complete_by_model.setdefault(trial.params[MODEL], []).append(trial)

    cached_gains: dict[tuple[object, ...], float] = {}
    scores = []
    for trial in trials:
        gain = 0.0
        if trial.status == "pruned":
            model = trial.params[MODEL]
            # These are all that `_later_gain` depends on, so many pruned trials share one result.
            cache_key = (model, trial.params.get("train.epochs"), len(trial.curve))
            if cache_key not in cached_gains:
                cached_gains[cache_key] = _later_gain(trial, complete_by_model.get(model, []))
            gain = cached_gains[cache_key]
        scores.append(np.array(trial.best.inner_scores) + gain)
    return scores


def _later_gain(pruned: Trial, complete: list[Trial]) -> float:
    """Return the mean gain of complete trials after the epoch at which `pruned` was stopped.

    If some of them were planned for as many epochs as `pruned` was, only those count.
    """
    epochs = len(pruned.curve)
    planned = pruned.params.get("train.epochs")
    long_enough = [trial for trial in complete if len(trial.curve) >= epochs]
    same_plan = [trial for trial in long_enough if trial.params.get("train.epochs") == planned]
    gains = []
    for peer in same_plan or long_enough:
        truncated = replace(peer, curve=peer.curve[:epochs])
        gains.append(peer.best.score - truncated.best.score)
    return fmean(gains) if gains else 0.0


def _choices(params: pd.DataFrame, ranges: Collection[str]) -> Iterator[_Choice]:
    """Yield the choice of a model, of its kind of features, and of each key within those."""
    models = params[MODEL]
    kinds = params[KIND].fillna("mel") if KIND in params else pd.Series("mel", params.index)
    # A branch is a model or, if any model was tried on several kinds of features, both together.
    branches = models
    if (kinds.groupby(models).transform("nunique") > 1).any():
        branches = models + " on " + kinds
    if models.nunique() > 1:
        yield _Choice(MODEL, _categories(models), companions=_fixed_by(models, params))
    for rivals, within in _rivals(kinds, models):
        # Kinds of features are compared among the models that were tried on several.
        rival_kinds = kinds.where(rivals)
        yield _Choice(KIND, _categories(rival_kinds), within, _fixed_by(rival_kinds, params))
    for key in params.columns.drop([MODEL, KIND], errors="ignore"):
        column = _with_defaults(params[key], branches)
        # A value that suits one model says little about another model, so the keys of models and of
        # training, and all ranges, are compared within each model. The other keys, of features and
        # augmentation, are compared across models: the zeros put all trials in one group.
        by_model = key.startswith(("model.", "train.")) or key in ranges
        groups = models if by_model else np.zeros(len(models))
        for _, group_values in column.groupby(groups):
            # The trials of the other groups get a missing value.
            values = group_values.reindex(params.index)
            if key in ranges:
                values = _binned(values)
            for rivals, within in _rivals(values, branches):
                yield _Choice(key, _categories(values.where(rivals)), within)


def _with_defaults(values: pd.Series, branches: pd.Series) -> pd.Series:
    """Return one key's values, with "default" for some of the trials that lack the key.

    If a branch sets the key to a single value in some trials and leaves it out in others, the two
    can then be compared. In any other branch, a missing value stays missing.
    """
    distinct_counts = values.map(repr, na_action="ignore").groupby(branches).transform("nunique")
    return values.mask(values.isna() & (distinct_counts == 1), "default")


def _rivals(values: pd.Series, branches: pd.Series) -> Iterator[tuple[pd.Series, str]]:
    """Yield a mask of each set of trials whose values of one key can be compared, and its name.

    `values` and `branches` have an entry for each trial. A branch takes part only if the key varies
    in it, and branches that share a value go together. The name lists the set's branches, and is
    empty if the set has every trial.
    """
    groups: list[_BranchGroup] = []
    for branch, branch_values in values.dropna().map(repr).groupby(branches):
        names = {branch}
        texts = set(branch_values)
        if len(texts) < 2:
            continue
        overlapping = [group for group in groups if group.values & texts]
        for group in overlapping:
            groups.remove(group)
            names |= group.names
            texts |= group.values
        groups.append(_BranchGroup(names, texts))
    for group in groups:
        rivals = branches.isin(group.names) & values.notna()
        within = "" if rivals.all() else _branches_text(group.names, set(branches))
        yield rivals, within


def _branches_text(names: set[str], all_names: set[str]) -> str:
    """Return the branches `names` as text, such as "svm; logistic on mel, mfcc".

    A model is named without its kinds of features if `names` has every branch of it in `all_names`.
    """
    kinds_by_model: dict[str, list[str]] = {}
    for name in sorted(names):
        model, _, kind = name.partition(" on ")
        kinds_by_model.setdefault(model, []).append(kind)
    models_with_other_branches = {name.partition(" on ")[0] for name in all_names - names}
    parts = []
    for model, kinds in kinds_by_model.items():
        if model in models_with_other_branches:
            parts.append(f"{model} on {', '.join(kinds)}")
        else:
            parts.append(model)
    return "; ".join(parts)


def _fixed_by(column: pd.Series, params: pd.DataFrame) -> tuple[str, ...]:
    """Return the other keys whose values follow from the model, or from the kind of features.

    `column` is the column `MODEL` or `KIND`, with a missing value for each trial to ignore. The
    keys returned differ between its values but within none, so their effects cannot be told from
    its own.
    """
    texts = params[column.notna()].map(repr, na_action="ignore")
    is_constant_within = (texts.groupby(column).nunique() <= 1).all()
    varies_overall = texts.nunique() > 1
    fixed_keys = texts.columns[is_constant_within & varies_overall]
    return tuple(key for key in fixed_keys if key != column.name)


def _merged(choices: list[_Choice]) -> list[_Choice]:
    """Merge the choices that divide the trials in the same way into the first of them.

    No fit could tell their effects apart. The later ones become the first one's `companions`.
    """
    by_division: dict[bytes, _Choice] = {}
    for choice in choices:
        # Values are numbered in order of appearance, so equal divisions get equal codes.
        codes, _ = pd.factorize(choice.values)
        division = codes.tobytes()
        if first := by_division.get(division):
            by_division[division] = replace(first, companions=(*first.companions, choice.key))
        else:
            by_division[division] = choice
    return list(by_division.values())


def _binned(values: pd.Series) -> pd.Series:
    """Replace each number with its bin: the (lowest, highest) of its half or third of the numbers.

    Numbers drawn from a range seldom repeat, and a value needs several trials to show a gain.
    """
    numbers = sorted({value for value in values.dropna() if _is_number(value)})
    if len(numbers) <= _MOST_VALUES_OF_A_RANGE:
        return values
    part_count = 3 if len(numbers) >= _FEWEST_VALUES_FOR_THIRDS else 2
    parts = np.array_split(np.array(numbers, object), part_count)
    ends = {number: (part[0], part[-1]) for part in parts for number in part}
    return values.map(lambda value: ends[value] if _is_number(value) else value, na_action="ignore")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _categories(values: pd.Series) -> pd.Series:
    """Return the values as categories of text.

    Numbers and bins are sorted. Anything else stays in the order of its first appearance.
    """
    texts = values.map(_text, na_action="ignore")
    value_by_text = dict(zip(texts.dropna(), values.dropna(), strict=True))
    order = list(value_by_text)
    types = {type(value) for value in value_by_text.values()}
    if types in ({int}, {float}, {int, float}, {tuple}):
        order.sort(key=lambda text: value_by_text[text])
    return texts.astype(pd.CategoricalDtype(order))


def _text(value: object) -> str:
    """Return a value as text. A tuple is a bin, and reads "low to high"."""
    if isinstance(value, tuple):
        low, high = value
        digits = _digits_to_tell_apart(low, high)
        ends = [f"{end:.{digits}g}" if isinstance(end, float) else str(end) for end in value]
        return " to ".join(ends)
    if isinstance(value, float):
        # This rounds to six digits and keeps the decimal point, so that 1.0 does not read as 1.
        return repr(float(f"{value:.6g}"))
    return str(value)


def _digits_to_tell_apart(low: float, high: float) -> int:
    """Return the fewest significant digits, 3 at least, with which two numbers read differently."""
    # A float has about 16 significant digits. Numbers that agree in all of them get 3.
    for digits in range(3, 17):
        if f"{low:.{digits}g}" != f"{high:.{digits}g}":
            return digits
    return 3


def _companions_text(choice: _Choice, value: str, params: pd.DataFrame) -> str:
    """Return the values that the choice's companions have in the trials where it has `value`."""
    matching_params = params[choice.values == value]
    settings = []
    for key in choice.companions:
        values = matching_params[key].dropna()
        texts = list(dict.fromkeys(map(_text, values)))
        # Several numbers, as in a bin, are shown as "lowest to highest".
        if len(texts) > 1 and all(map(_is_number, values)):
            texts = [_text((values.min(), values.max()))]
        if texts:
            settings.append(f"{key}={' or '.join(texts)}")
    return ", ".join(settings)
