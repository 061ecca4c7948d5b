import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from tbsearch.protocol.cross_fitting import cross_fit, on_winners_scale
from tbsearch.protocol.development import DevelopmentRows
from tbsearch.protocol.objectives import exam_auc
from tbsearch.protocol.selector import Selector
from tbsearch.protocol.trials import Epoch, Trial


def noise_trials(count, epochs, inner_fold, seed=0):
    """Trials whose held-out scores are noise, with those scores and their rows."""
    rng, size = np.random.default_rng(seed), len(inner_fold)
    rows = DevelopmentRows(np.arange(size) // 4 % 2, np.arange(size), inner_fold)
    folds = [rows.held_out(k) for k in range(rows.inner_folds)]
    scores, trials = rng.random((count, epochs, size)), []
    for number, own in enumerate(scores):
        curve = [
            Epoch(n, [roc_auc_score(rows.labels[f], s[f]) for f in folds])
            for n, s in enumerate(own, 1)
        ]
        trials.append(Trial(0, number, {}, status="complete", curve=curve))

    def stored(trial):
        return {
            f"epoch{n}": s[np.concatenate(folds)] for n, s in enumerate(scores[trial.number], 1)
        }

    return trials, stored, rows, scores


def test_each_fold_is_scored_by_the_trial_and_epoch_that_the_others_choose():
    trials, stored, rows, scores = noise_trials(5, 3, np.arange(200) % 4)
    aucs = np.array([[epoch.inner_scores for epoch in trial.curve] for trial in trials]).reshape(
        15, 4
    )
    choices = [np.delete(aucs, k, axis=1).mean(axis=1).argmax() for k in range(4)]
    fit = cross_fit(trials, stored, Selector(), rows, exam_auc)
    assert np.array_equal(fit.scores, scores.reshape(15, -1)[choices])
    assert fit.auc == pytest.approx(aucs[choices, range(4)].mean())


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize(
    "inner_fold", [np.arange(48) % 4, np.repeat([-1, 0], [8, 40])], ids=["folds", "hold-out"]
)
def test_a_parts_own_labels_have_no_say_in_its_choice(inner_fold, size):
    trials, stored, rows, _ = noise_trials(12, 2, inner_fold)
    fit = cross_fit(trials, stored, Selector(size), rows, exam_auc)

    def scrambled(trial):
        within = (fit.parts == 0)[
            np.concatenate([rows.held_out(k) for k in range(rows.inner_folds)])
        ]
        return {
            name: np.where(within, 1 - values, values) for name, values in stored(trial).items()
        }

    again, others = cross_fit(trials, scrambled, Selector(size), rows, exam_auc), fit.parts != 0
    assert fit.parts.max() == 3 and np.array_equal(again.scores[0, others], fit.scores[0, others])
    assert not np.array_equal(again.scores[1, others], fit.scores[1, others])


def test_scores_take_the_winners_scale_and_keep_their_order():
    winner = np.random.default_rng(0).random(20)
    choices, parts = np.array([0.5 + 1e-3 * winner, 1 - winner]), np.arange(20) % 2
    mirrored = np.sort(winner)[::-1][np.argsort(np.argsort(winner))]
    assert np.array_equal(
        on_winners_scale(choices, parts, winner), np.where(parts, mirrored, winner)
    )


def test_there_is_no_cross_fit_without_stored_scores():
    trials, _, rows, _ = noise_trials(2, 1, np.arange(16) % 2)
    assert cross_fit(trials, lambda _: None, Selector(), rows, exam_auc) is None
