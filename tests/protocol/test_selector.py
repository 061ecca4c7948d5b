from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit

from tbsearch import SearchError
from tbsearch.protocol.ensemble import Blend, blended
from tbsearch.protocol.selector import Selector, pick_winner, possible_winners
from tbsearch.protocol.trials import Epoch, Trial


def trial(number, *scores, status="complete", step=None, error=None):
    return Trial(
        0, number, {}, step=step, status=status, curve=[Epoch(1, list(scores))], error=error
    )


def test_only_a_complete_trial_wins_and_ties_go_to_the_earlier():
    trials = [trial(0, 0.99, status="pruned"), trial(2, 0.8), trial(1, 0.8), trial(3, 0.7)]
    assert pick_winner(0, trials).number == 1


def test_a_fold_without_a_complete_trial_shows_the_first_cause():
    trials = [trial(n, 0.9, status="failed", error=f"cause {n}") for n in range(2)]
    with pytest.raises(SearchError, match=r"(?s)no complete trial.*cause 0"):
        pick_winner(0, trials)


def test_the_one_standard_error_rule_takes_the_smallest_subset_near_the_best():
    means = [0.70, 0.78, 0.75, 0.80, 0.79]
    trials = [trial(n, mean - 0.03, mean + 0.03, step=n + 1) for n, mean in enumerate(means)]
    assert (pick_winner(0, trials).step, pick_winner(0, trials, "one_se").step) == (4, 2)
    assert [t.step for t in possible_winners(trials, "one_se")] == [1, 2, 4]


def test_an_ensemble_weighs_the_best_trials_by_their_distance_in_standard_errors():
    trials = [trial(n, score) for n, score in enumerate([0.70, 0.80, 0.75, 0.40, 0.74])]
    trials.append(trial(5, 0.99, status="pruned"))

    def chosen(size, patients):
        return {t.number: w for t, w in Selector(size).choose(0, trials, np.arange(patients) % 2)}

    weights, error = chosen(3, 100), (101 / 12 / 50 / 50) ** 0.5
    assert list(weights) == [1, 2, 4] and sum(weights.values()) == pytest.approx(1)
    assert weights[2] / weights[1] == pytest.approx(np.exp(-0.05 / error))
    assert list(chosen(15, 100)) == [1, 2, 4, 0] and chosen(15, 10_000) == chosen(1, 100) == {1: 1}
    assert Selector(3).score_to_beat(Selector(3).shortlist(trials)) == 0.74
    assert Selector(9).score_to_beat(Selector(9).shortlist(trials)) == -np.inf


def test_a_members_confidence_gives_it_no_more_say():
    first, second = np.random.default_rng(0).normal(size=(2, 50))
    for confidence in (1, 4):
        scores = [expit(first), expit(confidence * second - 1)]
        together = blended(scores, [Blend.fit(0.5, each) for each in scores])
        expected = first / first.std() + second / second.std()
        assert np.corrcoef(logit(together), expected)[0, 1] == pytest.approx(1)


def test_a_network_that_keeps_its_last_epoch_gains_nothing_from_a_lucky_one():
    curve = [Epoch(n, [score]) for n, score in enumerate([0.6, 0.9, 0.7], 1)]
    network = Trial(0, 0, {"train.keep_epoch": "last"}, status="complete", curve=curve)
    assert pick_winner(0, [network, trial(1, 0.75)]).number == 1
    assert pick_winner(0, [replace(network, params={}), trial(1, 0.75)]).number == 0


def test_by_model_look_alikes_cannot_outvote_a_better_network():
    scores = [("tcn", 0.9), *[("ridge", 0.87)] * 20, ("knn", 0.5)]
    trials = [
        Trial(0, n, {"model.name": name}, status="complete", curve=[Epoch(1, [score])])
        for n, (name, score) in enumerate(scores)
    ]
    labels = np.arange(400) % 2
    by_trial, by_model = (Selector(15, by_model=each) for each in (False, True))
    assert by_trial.choose(0, trials, labels)[0][1] < 0.2
    chosen, lead = by_model.choose(0, trials, labels), np.exp(0.03 / (401 / 480_000) ** 0.5)
    assert chosen[0] == (trials[0], pytest.approx(lead / (lead + 1)))
    assert len(chosen) == 15 and trials[-1] not in [trial for trial, _ in chosen]
    assert by_model.choose(0, trials[1:-1], labels) == by_trial.choose(0, trials[1:-1], labels)
    # A model that trails all of another's trials still keeps its weights, and can be a member.
    assert trials[-1] in by_model.shortlist(trials) and trials[-1] not in by_trial.shortlist(trials)


@pytest.mark.parametrize("networks", [1, 8, 30])
def test_by_model_a_models_share_does_not_depend_on_how_many_trials_it_has(networks):
    scores = [("ridge", 0.8)] * 15 + [("tcn", 0.79)] * networks
    trials = [
        Trial(0, n, {"model.name": name}, status="complete", curve=[Epoch(1, [score])])
        for n, (name, score) in enumerate(scores)
    ]
    chosen = Selector(15, by_model=True).choose(0, trials, np.arange(400) % 2)
    share = sum(weight for trial, weight in chosen if trial.params["model.name"] == "tcn")
    assert len(chosen) == 15 and share == pytest.approx(expit(-0.01 / (401 / 480_000) ** 0.5))
