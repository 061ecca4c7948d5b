"""Held-out scores that the choice of a winner has not flattered.

The winner's own held-out scores are too good, because they made it win. So the choice is made again
without each inner fold in turn, and that fold is scored by what was then chosen. This needs only
the stored scores, and no training.

What is left out in turn is called a part. The parts are the inner folds, unless there is only one.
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
"""A hold-out has a single inner fold, whose patients are dealt into at most so many parts."""
_TRIALS_AT_ONCE = 40
"""So many trials are judged in one array, which bounds the memory that their scores take."""


@dataclass(frozen=True)
class CrossFit:
    """The held-out scores of the winners that were chosen without each part of the patients."""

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

    `trials` are those of one outer fold. `stored_scores` gives a trial's held-out scores under
    names such as `epoch3`, each with the clips of one inner fold after another. `aggregate` says
    how an exam's clips are pooled.

    Return None if a trial has no stored scores, or there are too few patients for two parts.
    """
    parts = _parts(rows)
    complete = [trial for trial in trials if trial.status == "complete"]
    if parts.max() < 1:
        return None
    examples = _without_features(rows)
    # This is the position among the development clips of each stored score.
    order = np.concatenate([rows.held_out(inner) for inner in range(rows.inner_folds)])

    def scores_by_epoch(trial: Trial) -> dict[int, Array]:
        """Return a trial's held-out scores in the order of the development clips."""
        by_epoch = {}
        for name, values in (stored_scores(trial) or {}).items():
            # Clips that are never held out keep this filler, and count in no figure.
            placed = np.full(len(parts), 0.5)
            placed[order] = values
            by_epoch[int(name.removeprefix("epoch"))] = placed
        return dict(sorted(by_epoch.items()))

    # For each part, this gets every trial with the curve that it has on the other parts.
    judged_without_part: list[list[Trial]] = [[] for _ in range(parts.max() + 1)]
    for start in range(0, len(complete), _TRIALS_AT_ONCE):
        block = [
            (trial, scores_by_epoch(trial)) for trial in complete[start : start + _TRIALS_AT_ONCE]
        ]
        if not all(by_epoch for _, by_epoch in block):
            return None
        for part, judged in enumerate(judged_without_part):
            other_folds = np.where(parts == part, -1, rows.inner_fold)
            judged.extend(_judged_on(other_folds, block, examples, objective))

    clip_scores_by_part = []
    exam_scores_by_part = []
    aucs = []
    for part, judged in enumerate(judged_without_part):
        chosen = selector.choose(trials[0].fold, judged, rows.held_out_labels)
        members = [scores_by_epoch(trial)[trial.best.number] for trial, _ in chosen]
        in_other_parts = (parts >= 0) & (parts != part)
        blends = [
            Blend.fit(weight, member[in_other_parts])
            for (_, weight), member in zip(chosen, members, strict=True)
        ]
        clip_scores = blended(members, blends)
        weights = sound_weights([trial.params.get(SOUND_KEY) for trial, _ in chosen], blends)
        pooled = exam_scores(clip_scores, rows.exam_numbers, aggregate, rows.sounds, weights)
        clip_scores_by_part.append(clip_scores)
        exam_scores_by_part.append(pooled)
        aucs.append(auc_of_exams(pooled, parts == part, rows, objective))
    return CrossFit(
        parts=parts,
        scores=np.array(clip_scores_by_part),
        exam_scores=np.array(exam_scores_by_part),
        auc=float(np.mean(aucs)),
    )


def auc_of_exams(scores: Array, among: Array, rows: DevelopmentRows, objective: Objective) -> float:
    """Return the objective on some exams.

    `scores` has a score for every exam. `among` is true for the clips of the exams that count.
    """
    first_clips = rows.first_clips
    is_counted = among[first_clips]
    examples = _without_features(rows.take(first_clips[is_counted]))
    values, _ = objective(examples, scores[None, is_counted])
    return float(values[0])


def _without_features(rows: DevelopmentRows) -> Examples:
    """Return the rows as examples with empty clips, as an objective does not read the features."""
    return rows.examples([np.empty(0)] * len(rows.labels), step=0)


def _judged_on(
    folds: Array,
    trials: list[tuple[Trial, dict[int, Array]]],
    examples: Examples,
    objective: Objective,
) -> list[Trial]:
    """Return copies of the trials, whose learning curves are measured on these inner folds alone.

    `folds` has each clip's inner fold, or -1 to leave it out. Each trial comes with its scores by
    epoch.
    """
    # One matrix has a row for every epoch of every trial, so that one call judges them all.
    score_rows: list[Array] = []
    for _, by_epoch in trials:
        score_rows += by_epoch.values()
    matrix = np.array(score_rows)

    values_by_fold = []
    losses_by_fold = []
    for fold in np.unique(folds[folds >= 0]):
        positions = np.flatnonzero(folds == fold)
        values, losses = objective(examples.take(positions), matrix[:, positions])
        values_by_fold.append(values)
        losses_by_fold.append(losses)
    values_by_row = np.transpose(values_by_fold).tolist()
    loss_by_row = np.mean(losses_by_fold, axis=0).tolist()

    # The rows are handed back to the trials and epochs in the order in which they were stacked.
    results = zip(values_by_row, loss_by_row, strict=True)
    judged = []
    for trial, by_epoch in trials:
        curve = []
        for number in by_epoch:
            inner_scores, dev_loss = next(results)
            curve.append(Epoch(number, inner_scores, dev_loss))
        judged.append(replace(trial, curve=curve))
    return judged


def on_winners_scale(scores: Array, parts: Array, winners_scores: Array) -> Array:
    """Return each example's cross-fitted score, on the scale of the real winner's scores.

    `scores` is parts x examples, as in `CrossFit`, and `parts` says which row counts for each
    example. The parts may have chosen models with quite different scales. So a score is ranked
    within its row, and replaced by the one of `winners_scores` with the same rank. That uses no
    label.
    """
    ranks = midranks(scores)[parts, np.arange(len(parts))]
    return np.asarray(np.interp(ranks, np.arange(len(parts)), np.sort(winners_scores)))


def dealt_by_label(labels: Array, parts: int) -> Array:
    """Return each patient's part, dealt in turn so that the parts share each class evenly."""
    # Sorting twice gives each patient's rank in order of label.
    ranks = np.argsort(np.argsort(labels, kind="stable"))
    return np.asarray(ranks % parts)


def dealt_by_patient(labels: Array, patients: Array, parts: int) -> Array:
    """Return each row's part, as `dealt_by_label` does, but with a patient's rows in one part."""
    _, patient_of_row = np.unique(patients, return_inverse=True)
    # A patient whose label changes counts in both classes, and sorts between them. Each class is
    # thus one unbroken run, which dealing in turn shares out evenly.
    mean_labels = np.bincount(patient_of_row, labels) / np.bincount(patient_of_row)
    return np.asarray(dealt_by_label(mean_labels, parts)[patient_of_row])


def _parts(rows: DevelopmentRows) -> Array:
    """Return each clip's part, or -1 if it is never held out."""
    if rows.inner_folds > 1:
        return rows.inner_fold
    held_out = rows.inner_fold >= 0
    class_sizes = np.bincount(rows.held_out_labels, minlength=2)
    # An AUC needs both classes, so there are no more parts than patients of the rarer class.
    count = max(min(_PARTS_OF_A_HOLD_OUT, *class_sizes), 1)
    parts = np.full(len(held_out), -1)
    parts[held_out] = dealt_by_patient(rows.labels[held_out], rows.patients[held_out], count)
    return parts
