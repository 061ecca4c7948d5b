"""What each kind of sound gives alone, and what it adds to the others, under `data.sound`.

Each member of a fold's winner reads one kind, such as coughs or breaths. The audio score of an exam
(one visit on one device) is the mean over the kinds that it has, each with its members' weight.
"""

from statistics import fmean

import pandas as pd

from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import EXAM_COLUMNS, SOUND, exam_ids
from tbsearch.errors import pluralize
from tbsearch.protocol.ensemble import NEUTRAL, exam_scores
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.summary import SoundResult
from tbsearch.stats.bootstrap import Bootstrap, Estimate
from trainables.examples import Array


def scores_by_sound(model: SavedModel, coughs: Array, exams: Array, sounds: Array) -> pd.DataFrame:
    """Return exams x kinds of sound: each exam's score from that kind alone, or NaN if it has none.

    `coughs` is inner models x clips of scores. `exams` has each clip's exam id, and `sounds` its
    kind. A kind has a column only if the model reads it and some clip is of it.
    """
    table = pd.DataFrame(index=sorted(set(exams)))
    for sound in sorted(set(model.sound_weights) & set(sounds)):
        is_of_kind = sounds == sound
        # These clips are of one kind, so they are pooled without kinds or weights.
        scores = exam_scores(coughs[:, is_of_kind], exams[is_of_kind], model.aggregate, None, {})
        table[sound] = pd.Series(scores.mean(axis=0), sorted(set(exams[is_of_kind])))
    return table


def sound_results(
    decided: pd.DataFrame,
    by_fold: list[pd.DataFrame],
    weights: list[dict[str, float]],
    bootstrap: Bootstrap,
) -> list[SoundResult]:
    """Return the figures of each kind of sound, with the largest mean weight first.

    `decided` has the rows of `predictions.csv`. For each outer fold in order, `by_fold` has the
    result of `scores_by_sound`, and `weights` has the winner's weight of each kind.
    """
    table = decided.filter(["outer_fold", *EXAM_COLUMNS, "label"])
    folds_and_exams = pd.MultiIndex.from_arrays([table["outer_fold"], exam_ids(table)])
    # `scores` and `shares` have the rows of `table`, and a column for each kind of sound. A share
    # is the kind's weight in that row's fold. Both are NaN where the exam has no score of the kind.
    scores = pd.concat(by_fold, keys=range(len(by_fold)))
    scores = scores.reindex(folds_and_exams).set_axis(table.index)
    shares = pd.DataFrame(weights).reindex(table["outer_fold"], columns=scores.columns)
    shares = shares.set_axis(table.index).where(scores.notna())

    def combined(kinds: pd.Index) -> pd.DataFrame:
        """Return the table with the weighted mean of these kinds' scores.

        An exam that has none of the kinds gets the placeholder `NEUTRAL`, as it does from a winner.
        """
        mean = (scores * shares)[kinds].sum(axis=1) / shares[kinds].sum(axis=1)
        return table.assign(score=mean.fillna(NEUTRAL))

    results = []
    for sound in scores:
        alone = table.assign(score=scores[sound]).dropna()
        auc_lost = None
        others = scores.columns.drop(sound)
        if len(others):
            auc_lost = bootstrap.auc_difference(combined(scores.columns), combined(others))
        results.append(
            SoundResult(
                sound=sound,
                patients=alone["patient"].nunique(),
                weight=fmean(of_fold.get(sound, 0) for of_fold in weights),
                alone=_auc_alone(alone, bootstrap),
                lost_without=auc_lost,
            )
        )
    return sorted(results, key=lambda result: -result.weight)


def _auc_alone(table: pd.DataFrame, bootstrap: Bootstrap) -> Estimate | None:
    """Return the AUC of a table of one kind's scores, over the folds that have both classes in it.

    Return None if no fold has. A `Bootstrap` widens its intervals for the dependence between folds,
    by a factor that depends on the AUC of its table. So a new one is made from these scores.
    """
    table = table[table.groupby("outer_fold")["label"].transform("nunique") == 2]
    if table.empty:
        return None
    return Bootstrap(table, bootstrap.resamples, bootstrap.seed).auc_within(table, ["outer_fold"])


def sound_warnings(dataset: Dataset, by_fold: list[pd.DataFrame]) -> list[str]:
    """Return warnings of test exams that lack a kind, and of kinds that no winner reads.

    `by_fold` has each outer fold's result of `scores_by_sound`.
    """
    # By exam id: whether it lacks some, or all, of the winner's kinds in any fold that tests it.
    lacking = pd.concat([table.isna().any(axis=1) for table in by_fold]).groupby(level=0).any()
    unscored = pd.concat([table.isna().all(axis=1) for table in by_fold]).groupby(level=0).any()

    def patients(flags: pd.Series) -> str:
        """Return, in words, the number of patients whose exams are flagged."""
        return pluralize(dataset.exams["patient"][flags.index[flags]].nunique(), "test patient")

    warnings = []
    if (lacking & ~unscored).any():
        warnings.append(
            f"A kind of sound is lacking for {patients(lacking & ~unscored)}, who were scored from "
            "the other kinds."
        )
    if unscored.any():
        warnings.append(
            f"Every kind of sound that the winner reads is lacking for {patients(unscored)}. They "
            f"count with the audio score {NEUTRAL}, where predict would give them none."
        )
    read = {sound for table in by_fold for sound in table.columns}
    unread = sorted(set(dataset.rows[SOUND]) - read)
    if unread:
        warnings.append(
            f"No winner reads {' or '.join(unread)}: the space or the budget leaves it out, no "
            "trial of it was completed, or too few patients of a class have it."
        )
    return warnings
