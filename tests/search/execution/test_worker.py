"""A worker's side of the exchange, in the test's own process."""

from itertools import groupby

import pytest

from tbsearch.search.execution.dispatcher import Dispatcher
from tbsearch.search.execution.messages import WorkerReport
from tbsearch.search.execution.tune_runner import TuneRunner
from tbsearch.search.execution.worker import Worker
from tests.helpers import SMALL_FEATURES, write_space


@pytest.mark.parametrize("rungs", [{"grace": 2}, {"grace_steps": 3}])
def test_a_worker_reports_at_rungs_alone_and_the_decisions_stay_the_same(
    search, noisy, monkeypatch, rungs
):
    train = {"epochs": 7, "lr": {"low": 1e-4, "high": 0.1, "log": True}, "batch_size": 24}
    space = write_space(
        model={"name": "bilstm", "width": 2},
        features=SMALL_FEATURES,
        train=train,
        search=rungs | {"trials": 6, "reduction": 2},
        folds={"outer": 2, "inner": 2},
    )
    epoch_by_epoch, stops = search(space, data=noisy), set()

    def run(runner, queue):
        dispatcher, worker = (
            Dispatcher(queue, runner.worker.store, lambda: 1),
            Worker(runner.worker),
        )
        report = WorkerReport()
        while (orders := dispatcher.report("only", report)) is None or orders.jobs:
            if orders:
                worker.receive(orders)
            report = worker.work()
            by_job = groupby(report.results, lambda pair: pair[0])
            stops.update(list(own)[-1][1].epoch.number for _, own in by_job)

    monkeypatch.setattr(TuneRunner, "run", run)
    monkeypatch.setattr("tbsearch.search.execution.dispatcher._LEAST_SECONDS_BETWEEN_REPORTS", 1e6)
    at_rungs = search(space, data=noisy)
    assert at_rungs.trials.equals(epoch_by_epoch.trials)
    assert at_rungs.predictions.equals(epoch_by_epoch.predictions)
    assert set(at_rungs.trials["epochs"]) <= stops and len(stops) < 5
    assert set(at_rungs.trials["status"]) == {"complete", "pruned"}
