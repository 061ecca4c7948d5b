"""Runs a `JobQueue` as one Tune experiment, with a Tune trial for each worker."""

import math
import re
import tempfile
import time
from typing import Any

from ray import tune
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from tbsearch.search.execution.capacity import MOST_AT_ONCE, capacity, trial_needs
from tbsearch.search.execution.dispatcher import Dispatcher
from tbsearch.search.execution.ray_workarounds import quiet_tune, resilient_actors
from tbsearch.search.execution.storage import CheckpointStore
from tbsearch.search.execution.trainable import WorkerTrainable
from tbsearch.search.execution.worker import WorkerSetup
from tbsearch.search.training.jobs import JobQueue
from tbsearch.spaces.configuration import Configuration

_NODE_DEATH = re.compile("node (has died|was terminated|died)|preempted", re.IGNORECASE)
_SECONDS_BETWEEN_COUNTS = 2


class TuneRunner:
    """Runs queues of jobs on Tune, with as many at once as fit in the cluster."""

    def __init__(self, configuration: Configuration, store: CheckpointStore) -> None:
        self.settings = settings = configuration.settings
        self.needs = trial_needs(settings.resources, configuration.models)
        self.worker = WorkerSetup(
            settings.resources.cpu,
            self.needs.get("GPU", 0),
            store,
            settings.search.checkpoint_seconds,
            configuration.import_paths,
        )
        self._counted_at, self._capacity = -math.inf, 0

    @property
    def parallel(self) -> int:
        """The number of jobs to run at once: `search.parallel`, or as many as now fit."""
        if time.monotonic() - self._counted_at > _SECONDS_BETWEEN_COUNTS:
            self._counted_at, self._capacity = time.monotonic(), capacity(self.needs)
        return self.settings.search.parallel or max(self._capacity, 1)

    def run(self, queue: JobQueue) -> None:
        """Run the queue's jobs until all have ended or the queue abandons them."""
        if queue.exhausted or queue.abandoned:
            return
        dispatcher = Dispatcher(queue, self.worker.store, lambda: self.parallel)
        with (
            tempfile.TemporaryDirectory() as folder,
            quiet_tune(),
            resilient_actors(),
        ):
            try:
                self._tuner(dispatcher, folder).fit()
            finally:
                if dispatcher.failure:
                    raise dispatcher.failure

    def _tuner(self, dispatcher: Dispatcher, folder: str) -> tune.Tuner:
        return tune.Tuner(
            tune.with_resources(WorkerTrainable, self.needs),
            param_space={"worker": self.worker},
            tune_config=tune.TuneConfig(
                search_alg=_QueueSearcher(dispatcher),
                scheduler=_QueueScheduler(dispatcher),
                num_samples=-1,
                max_concurrent_trials=MOST_AT_ONCE,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                storage_path=folder,
                verbose=0,
                stop=_QueueStopper(dispatcher),
                callbacks=[_CrashReporter(dispatcher)],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        )


class _QueueSearcher(Searcher):
    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self.dispatcher = dispatcher

    def suggest(self, trial_id: str) -> dict[str, str] | str | None:
        if self.dispatcher.add_worker(trial_id):
            return {"name": trial_id}
        return Searcher.FINISHED if self.dispatcher.finished else None

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """Do nothing: the queue has heard already, from the scheduler or the callback."""

    def save(self, checkpoint_path: str) -> None:
        """Write an empty file, since Tune expects one. The journal holds the state."""
        open(checkpoint_path, "wb").close()  # noqa: PTH123


class _QueueScheduler(FIFOScheduler):
    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self.dispatcher = dispatcher
        self._actors: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> Any:
        worker, report = trial.trial_id, result["report"].take()
        if report.actor:
            self._actors[worker] = report.actor
        orders = self.dispatcher.report(worker, report)
        if orders and not orders.jobs:
            del self._actors[worker]
            return self.STOP
        if orders:  # An actor takes calls in order, so these arrive before Tune's next step.
            self._actors[worker].receive.remote(orders)
        return self.CONTINUE

    def choose_trial_to_run(self, tune_controller: Any) -> Any:
        # FIFOScheduler looks through every trial that there has ever been.
        return next((t for t in tune_controller.get_live_trials() if t.status == t.PENDING), None)


class _QueueStopper(tune.Stopper):
    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.dispatcher.finished or self.dispatcher.queue.abandoned


class _CrashReporter(tune.Callback):
    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        cause = str(trial.get_error())
        self.dispatcher.died(trial.trial_id, cause, bool(_NODE_DEATH.search(cause)))
