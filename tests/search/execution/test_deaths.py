"""Who is blamed when a worker dies. The test plays Tune's controller, with Ray's own errors."""

from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
from ray.exceptions import ActorDiedError, ActorUnavailableError, RayActorError
from ray.tune.experiment import Trial

from tbsearch.base.progress import Listener
from tbsearch.errors import SearchError
from tbsearch.search.execution.faulty_places import FaultyPlaces
from tbsearch.search.execution.routing import MOST_DEATHS, FoldScheduler, FoldSearcher
from tbsearch.search.job_queues import JobList

KILLED = ActorDiedError()
LOST = [
    ActorUnavailableError("RpcError: Socket closed", None),
    RayActorError(error_msg="The actor is dead because its node has died."),
    RayActorError(error_msg="The actor died because of an error raised in its creation task"),
]


def outcome_of(errors):
    """Let one job's workers die of these errors in turn. Return the failures that were recorded."""
    job = SimpleNamespace(name="job", spec=SimpleNamespace(model=SimpleNamespace(name="bilstm")))
    heard, ids, trial = [], count(), None
    searcher = FoldSearcher(
        JobList([lambda: job], lambda _, result: heard.append(result.error)),
        SimpleNamespace(
            is_full=lambda _: False, needs=lambda _: {}, faulty=FaultyPlaces(Listener())
        ),
        SimpleNamespace(store=SimpleNamespace(delete=len)),
        Listener(),
    )
    for error in errors:
        if trial is None:
            config = searcher.suggest(name := str(next(ids)))
            assert config["job"].content[0] is job
            trial = Trial("job", trial_id=name, max_failures=MOST_DEATHS - 1, stub=True)
            trial.storage = SimpleNamespace(trial_driver_staging_path=str(Path.cwd()))
        trial.set_status(Trial.RUNNING)
        trial.handle_error(error)
        FoldScheduler(searcher).on_trial_error(None, trial)
        if not trial.should_recover():
            searcher.on_trial_complete(trial.trial_id, error=True)
            trial = None
    return heard


def test_a_job_that_kills_three_workers_fails():
    assert outcome_of([KILLED] * 2) == []
    (error,) = outcome_of([KILLED] * 3)
    assert "died unexpectedly" in error and "lack of memory" in error


@pytest.mark.parametrize("lost", LOST, ids=["unavailable", "dead node", "cannot start"])
def test_a_lost_worker_is_not_the_jobs_fault_and_ten_end_the_search(lost):
    assert outcome_of([KILLED, *[lost] * 9, KILLED]) == []
    with pytest.raises(SearchError, match="lost its worker 10 times"):
        outcome_of([lost] * 10)
