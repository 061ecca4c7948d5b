"""Tune, Optuna and ASHA do their own jobs in a search."""

import optuna
import pytest
from ray import tune
from ray.air.execution._internal import RayActorManager
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import ASHAScheduler

from tbsearch.results.journal import Journal
from tbsearch.search.execution import trainable
from tests.helpers import POOLED, SMALL_FEATURES, write_space

NETWORKS = {
    "model": {"name": "bilstm", "width": 2},
    "features": SMALL_FEATURES,
    "train": {"epochs": 7, "lr": {"low": 1e-4, "high": 0.1, "log": True}, "batch_size": 24},
    "folds": {"outer": 2, "inner": 2},
}


def spy(monkeypatch, owner, name):
    """Return a list that gathers the arguments and the result of each call of a method."""
    calls, method = [], getattr(owner, name)

    def watched(*arguments):
        calls.append((*arguments, result := method(*arguments)))
        return result

    monkeypatch.setattr(owner, name, watched)
    return calls


@pytest.mark.tune
def test_each_candidate_is_a_tune_trial_that_tunes_asha_judges(search, noisy, monkeypatch):
    fits, verdicts = (
        spy(monkeypatch, tune.Tuner, "fit"),
        spy(monkeypatch, ASHAScheduler, "on_trial_result"),
    )
    space = write_space(**NETWORKS, search={"trials": 6, "grace": 2, "reduction": 2})
    trials = Journal(search(space, data=noisy).folder.journal).trials
    ((_, grid),) = fits
    shown = {str(result.config["job"]): result for result in grid}
    assert len(grid) == len(trials) == 12
    for trial in trials:
        config, metrics = shown[trial.name].config, shown[trial.name].metrics
        assert config.items() >= (trial.params | {"outer_fold": trial.fold}).items()
        assert (metrics["epoch"], metrics["dev_auc"]) == (len(trial.curve), trial.curve[-1].score)
        assert config["job"].content is None and metrics["status"].content is None

    assert all(isinstance(trial, TuneTrial) and not trial.stub for _, _, trial, *_ in verdicts)
    stopped = {str(trial) for _, _, trial, _, verdict in verdicts if verdict == "STOP"}
    assert stopped == {trial.name for trial in trials if trial.status == "pruned"} != set()
    served = {(id(asha), trial.config["outer_fold"]) for asha, _, trial, *_ in verdicts}
    assert len(served) == len(dict(served)) == 2  # Each fold has an ASHA of its own.


@pytest.mark.tune
def test_quick_trials_share_the_actors_that_were_started(search, monkeypatch):
    starts, add_actor = [], RayActorManager.add_actor
    monkeypatch.setattr(
        RayActorManager, "add_actor", lambda *a, **k: starts.append(1) or add_actor(*a, **k)
    )
    space = write_space(model={"name": "ridge", "alpha": {"low": 0.1, "high": 9}}, features=POOLED)
    assert len(search(space, {"search.trials": 20, "search.parallel": 2}).trials) == 60
    assert len(starts) == 2


@pytest.mark.parametrize("sampler", ["grid", "random", "tpe"])
def test_every_candidate_comes_from_its_folds_study(search, monkeypatch, sampler):
    asked = spy(monkeypatch, optuna.Study, "ask")
    space = write_space(
        portfolio={"model": {"name": "ridge", "alpha": {"choice": [1, 2]}}, "features": POOLED},
        model={"name": "knn", "n_neighbors": {"low": 1, "high": 30}},
        features=POOLED,
        search={"sampler": sampler, "trials": 5, "startup": 2},
    )
    trials = search(space).trials
    studies = list({id(study): study for study, _ in asked}.values())
    assert len(studies) == 3
    for study, (_, own) in zip(studies, trials.groupby("outer_fold"), strict=True):
        told = study.get_trials(states=[optuna.trial.TrialState.COMPLETE])
        assert [trial.value for trial in told] == pytest.approx(own["dev_auc"].tolist())
        drawn = [value for trial in told[2:] for value in trial.params.values()]
        assert drawn == own["model.n_neighbors"][2:].tolist()


def test_a_forward_search_goes_through_the_study_too(search, monkeypatch):
    asked = spy(monkeypatch, optuna.Study, "ask")
    space = write_space(model={"name": "knn"}, features=POOLED | {"size": 3})
    trials = search(space, {"sfs.max_features": 2, "folds.kind": "holdout"}).trials
    assert [trial.value for trial in asked[0][0].trials] == pytest.approx(list(trials["dev_auc"]))


@pytest.mark.parametrize("rungs", [{"grace": 2}, {"grace_steps": 3}])
def test_a_trial_reports_at_rungs_alone_and_the_decisions_stay_the_same(
    search, noisy, monkeypatch, rungs
):
    space = write_space(**NETWORKS, search=rungs | {"trials": 6, "reduction": 2})
    monkeypatch.setattr(trainable, "_SECONDS_BETWEEN_REPORTS", 0)
    epoch_by_epoch = search(space, data=noisy)
    monkeypatch.setattr(trainable, "_SECONDS_BETWEEN_REPORTS", 1e6)
    steps = spy(monkeypatch, trainable.JobTrainable, "step")
    at_rungs = search(space, data=noisy)
    assert at_rungs.trials.equals(epoch_by_epoch.trials)
    assert at_rungs.predictions.equals(epoch_by_epoch.predictions)
    reported = {result["epoch"] for _, result in steps}
    assert set(at_rungs.trials["epochs"]) <= reported and len(reported) < 5
    assert set(at_rungs.trials["status"]) == {"complete", "pruned"}


@pytest.mark.parametrize(
    ("rungs", "warns"), [({}, True), ({"grace_steps": 10}, False), ({"scheduler": "none"}, False)]
)
def test_a_first_rung_after_a_handful_of_steps_is_warned_of(search, rungs, warns):
    space = write_space(**NETWORKS, search=rungs | {"trials": 2})
    warnings = " ".join(search(space).summary["warnings"])
    assert ("search.grace_steps=30 search.reduction=3" in warnings) == warns
