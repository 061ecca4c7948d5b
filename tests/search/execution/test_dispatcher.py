"""The driver's side of the exchange with workers, which are played by the test."""

from types import SimpleNamespace

import pytest

from tbsearch.errors import SearchError
from tbsearch.protocol.trials import Epoch
from tbsearch.search.execution import checkpoint_timer
from tbsearch.search.execution.dispatcher import Dispatcher
from tbsearch.search.execution.messages import WorkerReport
from tbsearch.search.job_queues import JobList
from tbsearch.search.progress_reporter import TimeLeft
from tbsearch.search.training.jobs import StepResult

DONE, RUNNING = (StepResult(status, Epoch(1, [0.5])) for status in ("complete", "running"))


def dispatcher_of(count, parallel=1):
    """Return a dispatcher of the jobs "0", "1" and so on, and the statuses that it records."""
    spec, heard = SimpleNamespace(model=SimpleNamespace(name="model")), []
    jobs = [lambda n=n: SimpleNamespace(name=str(n), spec=spec) for n in range(count)]
    queue = JobList(jobs, lambda name, result: heard.append((name, result.status)))
    return Dispatcher(queue, SimpleNamespace(delete=len), lambda: parallel), heard


def names(orders):
    return "".join(job.name for job in orders.jobs)


def finished(names, seconds=0.2):
    return WorkerReport([(name, DONE) for name in names], dict.fromkeys(names, seconds))


def test_quick_jobs_travel_together_and_those_not_begun_come_back():
    dispatcher, heard = dispatcher_of(6)
    assert dispatcher.add_worker("a") and not dispatcher.add_worker("b")
    assert names(dispatcher.report("a", WorkerReport())) == "0"
    assert names(dispatcher.report("a", finished("0"))) == "123"
    assert dispatcher.report("a", WorkerReport([("1", DONE), ("2", RUNNING)])) is None
    assert names(dispatcher.report("a", WorkerReport([("2", DONE)]))) == "3"
    assert names(dispatcher.report("a", finished("3"))) == "45" and not dispatcher.finished
    assert names(dispatcher.report("a", finished("45"))) == "" and dispatcher.finished
    assert [name for name, status in heard if status == "complete"] == list("012345")


def test_a_job_of_unknown_length_does_not_travel_behind_quick_ones():
    dispatcher, _ = dispatcher_of(3)
    slow = SimpleNamespace(name="s", spec=SimpleNamespace(model=SimpleNamespace(name="other")))
    dispatcher.queue.makers.insert(2, lambda: slow)
    reports = WorkerReport(), finished("0"), finished("1"), finished("s", seconds=60)
    assert [names(dispatcher.report("a", report)) for report in reports] == ["0", "1", "s", "2"]


def test_a_worker_that_never_starts_holds_up_no_job():
    dispatcher, _ = dispatcher_of(2, parallel=5)
    assert [dispatcher.add_worker(worker) for worker in "abc"] == [True, True, False]
    reports = WorkerReport(), finished("0"), finished("1")
    assert [names(dispatcher.report("a", report)) for report in reports] == ["0", "1", ""]
    assert dispatcher.finished


def test_of_the_jobs_that_died_together_only_the_killer_fails():
    dispatcher, heard = dispatcher_of(4)
    while dispatcher.add_worker("a"):
        held = names(dispatcher.report("a", WorkerReport()))
        while held and "2" not in held:
            held = names(dispatcher.report("a", finished(held)))
        dispatcher.died("a", "killed", with_its_node=False)
    assert dict(heard) == dict.fromkeys("013", "complete") | {"2": "failed"} and len(heard) == 4


def test_workers_that_cannot_start_or_keep_their_node_end_the_search():
    dispatcher, heard = dispatcher_of(1)
    with pytest.raises(SearchError, match=r"3 workers in a row.*no such module"):
        while dispatcher.add_worker("a"):
            dispatcher.died("a", "no such module", with_its_node=False)
    assert not heard
    dispatcher, _ = dispatcher_of(1)
    with pytest.raises(SearchError, match="lost its node 10 times"):
        while dispatcher.add_worker("a"):
            dispatcher.report("a", WorkerReport())
            dispatcher.died("a", "preempted", with_its_node=True)


@pytest.mark.parametrize("size", [1e6, 5e9])
@pytest.mark.parametrize("bytes_per_second", [45e6, 1e9])
def test_checkpoints_take_under_a_twentieth_of_the_time(monkeypatch, size, bytes_per_second):
    clock = {"training": 0, "saving": 0}
    monkeypatch.setattr(
        checkpoint_timer, "time", SimpleNamespace(monotonic=lambda: sum(clock.values()))
    )
    timer = checkpoint_timer.CheckpointTimer(60, size)
    for _ in range(1000):
        clock["training"] += 10
        if timer.due:
            timer.save(lambda: clock.update(saving=clock["saving"] + size / bytes_per_second))
        assert clock["saving"] < 0.05 * sum(clock.values())
    assert clock["saving"] >= 3 * size / bytes_per_second


def test_the_time_left_ignores_the_wait_for_the_first_trial():
    estimate = TimeLeft(done_before=0)
    updates = [(0, 0), (17, 1), (18, 11), (22, 51), (27, 100)]
    left = [estimate.update(now, done, 100) for now, done in updates]
    assert left == [None, None, None, pytest.approx(4.9), 0]
