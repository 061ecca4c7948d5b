from pathlib import Path

import pytest

import tbsearch
from tbsearch.search.training.inner_models import InnerModels
from tests.helpers import (
    POOLED,
    SMALL_FEATURES,
    write_space,
)


@pytest.mark.tune
@pytest.mark.slow
def test_trials_that_raise_yield_nan_or_kill_their_worker_fail_alone(search):
    model = {
        "name": "tests.own_models:Moody",
        "mood": {"choice": ["fine", "raises", "nan", "dies", "greedy"]},
    }
    result = search(write_space(model=model, features=POOLED), {"folds.kind": "holdout"})
    statuses = result.trials.set_index("model.mood")["status"].to_dict()
    assert statuses == {"fine": "complete"} | dict.fromkeys(
        ["raises", "nan", "dies", "greedy"], "failed"
    )
    log = (result.path / "logs" / "failures.log").read_text()
    assert "not today" in log and "NaN" in log and "worker died" in log
    assert "ran out of memory. Give each trial more room" in log


def test_a_fold_with_no_complete_trial_is_an_error_with_the_first_cause(search):
    space = write_space(model={"name": "tests.own_models:Moody", "mood": "raises"}, features=POOLED)
    with pytest.raises(tbsearch.SearchError, match=r"(?s)fold 0 has no complete trial.*not today"):
        search(space, {"out": "run"})
    assert not Path("run/predictions.csv").exists()


@pytest.mark.tune
def test_a_trial_goes_on_from_its_checkpoint_when_its_worker_dies(search):
    model = {"name": "tests.own_models:DiesOnce", "fuse": str(Path("fuse").absolute())}
    space = write_space(
        model=model, features=SMALL_FEATURES, train={"epochs": 6, "lr": 0.01, "batch_size": 999}
    )
    keys = {"folds.kind": "holdout", "search.checkpoint_seconds": 0}
    calm = search(space, keys)
    Path("fuse").touch()
    disturbed = search(space, keys)
    assert not Path("fuse").exists() and len(Path("fuse.steps").read_text()) == 6 + 7
    assert disturbed.predictions.equals(calm.predictions) and disturbed.trials.equals(calm.trials)


def test_failed_trials_can_be_tried_again(search, monkeypatch):
    space = write_space(model={"name": "logistic", "C": {"choice": [0.001, 10]}}, features=POOLED)
    calm, step = search(space), InnerModels.step

    def short_of_memory(self, threads):
        if self.spec.model.params["C"] == 10:
            raise MemoryError
        return step(self, threads)

    with monkeypatch.context() as patch:
        patch.setattr(InnerModels, "step", short_of_memory)
        failed = search(space)
    assert tbsearch.resume(failed.path).summary["trials"]["failed"] == 3
    retried = tbsearch.resume(failed.path, retry=True)
    assert retried.trials.equals(calm.trials) and retried.predictions.equals(calm.predictions)
    assert "3 failed trials tried again" in " ".join(retried.summary["warnings"])
    assert (failed.path / "earlier/1/results.json").exists()
