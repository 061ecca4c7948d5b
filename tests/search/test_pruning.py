from ray.tune.experiment import Trial as TuneTrial

from tbsearch.config.settings import SearchSettings
from tbsearch.protocol.trials import Epoch, Trial
from tbsearch.search.pruning import AshaPruner, early_rung_warning, rungs_of, tune_metrics
from tbsearch.spaces.configuration import configure


def pruning_epoch(pruner, trial, curve):
    """Return the epoch after which ASHA stops a new trial with this curve, if it does."""
    tune_trial = TuneTrial("job", trial_id=trial.name, stub=True)
    asha = pruner.add(trial, tune_trial)
    for end in range(1, len(curve) + 1):
        if asha.on_trial_result(None, tune_trial, tune_metrics(curve[:end])) == asha.STOP:
            return end


def test_rungs_compare_only_like_with_like():
    pruner = AshaPruner(SearchSettings(grace=1, reduction=2))

    def should_continue(number, score, model="bilstm", step=None):
        trial = Trial(0, number, {"model.name": model}, step=step)
        return pruning_epoch(pruner, trial, [Epoch(1, [score])]) is None

    assert should_continue(0, 0.9) and not should_continue(1, 0.6)
    assert should_continue(2, 0.6, model="cnn") and should_continue(3, 0.6, step=2)


def test_rungs_in_steps_compare_trials_after_equal_work():
    pruner = AshaPruner(SearchSettings(grace_steps=30, reduction=3))

    def pruned_at(number, score, steps_per_epoch):
        curve = [Epoch(n, [score], steps=n * steps_per_epoch) for n in range(1, 15)]
        return pruning_epoch(pruner, Trial(0, number, {"model.name": "bilstm"}), curve)

    assert pruned_at(0, 0.9, 10) is None
    assert [pruned_at(n, 0.6, steps) for n, steps in enumerate([10, 30, 100, 2], 1)] == [
        3,
        1,
        1,
        None,
    ]


def test_a_rung_is_early_only_before_ten_steps_and_four_epochs():
    def warning(grace, steps_an_epoch):
        curve = [Epoch(n, [0.5], steps=n * steps_an_epoch) for n in range(1, 9)]
        trials = [Trial(0, 0, {}, curve=curve, status="complete")]
        return early_rung_warning(rungs_of(SearchSettings(grace=grace)), trials)

    assert "after gradient step 2" in warning(1, 2)
    assert warning(1, 10) is None
    assert warning(configure("auto", {}).settings.search.grace, 1) is None
