"""Held-out scores that the choice of a winner has not flattered.

The winner's own held-out scores are too good, because they made it win. So the choice is made again
without each inner fold in turn, and that fold is scored by what was then chosen. This needs only
the stored scores, and no training.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tbsearch.protocol.candidate import SOUND_KEY
from tbsearch.protocol.development import DevelopmentRows
from tbsearch.protocol.ensemble import Blend, blended, exam_scores, sound_weights
from tbsearch.protocol.objectives import Objective
from tbsearch.protocol.selector import Selector
from tbsearch.protocol.trials import Epoch, Trial
from tbsearch.stats.metrics import midranks
from trainables.examples import Array, Examples, State

_PARTS_OF_A_HOLD_OUT = 4
_TRIALS_AT_ONCE = 40


@dataclass(frozen=True)
class CrossFit:
    parts: Array
    """For each development clip, the part whose choice scores it; -1 if it is never held out."""
    scores: Array
    """Parts x development clips: the held-out scores of what was chosen without that part."""
    exam_scores: Array
    """The same, as parts x development exams."""
    auc: float
    """The mean over the parts of the AUC on that part."""


def cross_fit(
    trials: Sequence[Trial],
    stored_scores: Callable[[Trial], State | None],
    selector: Selector,
    rows: DevelopmentRows,
    objective: Objective,
    aggregate: str = "mean",
) -> CrossFit | None:
    """Repeat the choice of epochs, trials and weights without each part of the held-out patients.

    Return None if a trial has no stored scores, or there are too few patients to divide.
    """
    parts = _parts(rows)
    complete = [trial for trial in trials if trial.status == "complete"]
    if parts.max() < 1:
        return None
    examples = rows.examples([np.empty(0)] * len(parts), 0)
    order = np.concatenate([rows.held_out(inner) for inner in range(rows.inner_folds)])

    def scores_by_epoch(trial: Trial) -> dict[int, Array]:
        """Return a trial's held-out scores in the order of the development clips."""
        by_epoch = {}
        for name, values in (stored_scores(trial) or {}).items():
            by_epoch[int(name.removeprefix("epoch"))] = placed = np.full(len(parts), 0.5)
            placed[order] = values
        return dict(sorted(by_epoch.items()))

    without: list[list[Trial]] = [[] for _ in range(parts.max() + 1)]
    for start in range(0, len(complete), _TRIALS_AT_ONCE):
        block = [
            (trial, scores_by_epoch(trial)) for trial in complete[start : start + _TRIALS_AT_ONCE]
        ]
        if not all(by_epoch for _, by_epoch in block):
            return None
        for part, judged in enumerate(without):
            judged += _judged_on(
                np.where(parts == part, -1, rows.inner_fold), block, examples, objective
            )

    scores = []
    of_exams = []
    aucs = []
    for part, judged in enumerate(without):
        chosen = selector.choose(trials[0].fold, judged, rows.held_out_labels)
        members = [scores_by_epoch(trial)[trial.best.number] for trial, _ in chosen]
        seen = (parts >= 0) & (parts != part)
        blends = [
            Blend.fit(weight, m[seen]) for (_, weight), m in zip(chosen, members, strict=True)
        ]
        scores.append(blended(members, blends))
        weights = sound_weights([trial.params.get(SOUND_KEY) for trial, _ in chosen], blends)
        of_exams.append(exam_scores(scores[-1], rows.exam_numbers, aggregate, rows.sounds, weights))
        aucs.append(auc_of_exams(of_exams[-1], parts == part, rows, objective))
    return CrossFit(parts, np.array(scores), np.array(of_exams), float(np.mean(aucs)))


def auc_of_exams(scores: Array, among: Array, rows: DevelopmentRows, objective: Objective) -> float:
    """Return the objective of every exam's `scores`, on the exams of the clips `among`."""
    first = rows.first_clips
    exams = rows.take(first[among[first]])
    examples = exams.examples([np.empty(0)] * len(exams.labels), 0)
    return float(objective(examples, scores[None, among[first]])[0][0])


def _judged_on(
    folds: Array,
    trials: list[tuple[Trial, dict[int, Array]]],
    examples: Examples,
    objective: Objective,
) -> list[Trial]:
    """Return the trials with the curves that they have on these inner folds; -1 is left out."""
    matrix = np.array([scores for _, by_epoch in trials for scores in by_epoch.values()])
    kept = [np.flatnonzero(folds == fold) for fold in np.unique(folds[folds >= 0])]
    values, losses = zip(
        *(objective(examples.take(each), matrix[:, each]) for each in kept), strict=True
    )
    results = zip(np.transpose(values).tolist(), np.mean(losses, 0).tolist(), strict=True)
    return [
        replace(trial, curve=[Epoch(n, *next(results)) for n in by_epoch])
        for trial, by_epoch in trials
    ]


def on_winners_scale(scores: Array, parts: Array, winners_scores: Array) -> Array:
    """Return each example's score by its own part's choice, as the winner would have put it.

    The parts may have chosen models with quite different scales. So each score is replaced by the
    winner's held-out score of the same rank, which uses no label.
    """
    ranks = midranks(scores)[parts, np.arange(len(parts))]
    return np.asarray(np.interp(ranks, np.arange(len(parts)), np.sort(winners_scores)))


def dealt_by_label(labels: Array, parts: int) -> Array:
    """Return each patient's part, dealt in turn so that the parts share each class evenly."""
    return np.asarray(np.argsort(np.argsort(labels, kind="stable")) % parts)


def dealt_by_patient(labels: Array, patients: Array, parts: int) -> Array:
    """Return each row's part, as `dealt_by_label` does, but with a patient's rows in one part."""
    owners = np.unique(patients, return_inverse=True)[1]
    # A patient whose label changes lies between the classes, so each class is dealt without a gap.
    mean_labels = np.bincount(owners, labels) / np.bincount(owners)
    return np.asarray(dealt_by_label(mean_labels, parts)[owners])


def _parts(rows: DevelopmentRows) -> Array:
    """Return the inner folds or, for a single hold-out, its patients dealt into parts by label."""
    if rows.inner_folds > 1:
        return rows.inner_fold
    held_out = rows.inner_fold >= 0
    labels = rows.held_out_labels
    count = max(min(_PARTS_OF_A_HOLD_OUT, *np.bincount(labels, minlength=2)), 1)
    parts = np.full(len(held_out), -1)
    parts[held_out] = dealt_by_patient(rows.labels[held_out], rows.patients[held_out], count)
    return parts
