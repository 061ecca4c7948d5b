"""Runs a plan as one Tune experiment, through a thin searcher and a thin scheduler."""

import math
import os
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from ray import tune
from ray.air.execution._internal import RayActorManager
from ray.exceptions import RayActorError, RayTaskError
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from tbsearch.search.capacity import MOST_AT_ONCE, capacity, trial_needs
from tbsearch.search.configuration import Configuration
from tbsearch.search.jobs import Plan
from tbsearch.search.router import Router
from tbsearch.search.storage import Store
from tbsearch.search.trainable import JobTrainable, Parcel, WorkerSetup

_NODE_DEATH = re.compile("node (has died|was terminated|died)|preempted", re.IGNORECASE)
_SECONDS_BETWEEN_COUNTS = 2
_TUNE_ENVIRONMENT = {
    # The run folder is the record; Tune's own logs and snapshots would only cost time.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S": "0",
    "TUNE_FORCE_TRIAL_CLEANUP_S": "5",  # An abandoned trial may be in the middle of a long epoch.
    "RAY_AIR_NEW_OUTPUT": "0",
}


class Runner:
    """Knows what one trial reserves, and how many fit in the cluster."""

    def __init__(self, configuration: Configuration, store: Store) -> None:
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
        """It follows the cluster as nodes come and go."""
        if time.monotonic() - self._counted_at > _SECONDS_BETWEEN_COUNTS:
            self._counted_at, self._capacity = time.monotonic(), capacity(self.needs)
        return self.settings.search.parallel or max(self._capacity, 1)

    def run(self, plan: Plan) -> None:
        if plan.exhausted or plan.abandoned:
            return
        router = Router(plan, self.worker.store, lambda: self.parallel)
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.dict(os.environ, _TUNE_ENVIRONMENT),
            _managed_actors(),
        ):
            try:
                self._tuner(router, folder).fit()
            finally:
                if router.failure:
                    raise router.failure

    def _tuner(self, router: Router, folder: str) -> tune.Tuner:
        return tune.Tuner(
            tune.with_resources(JobTrainable, self.needs),
            param_space={"worker": self.worker},
            tune_config=tune.TuneConfig(
                search_alg=_PlanSearcher(router),
                scheduler=_PlanScheduler(router),
                num_samples=-1,
                max_concurrent_trials=MOST_AT_ONCE,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                storage_path=folder,
                verbose=0,
                stop=_PlanStopper(router),
                callbacks=[_CrashReporter(router)],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        )


class _PlanSearcher(Searcher):
    def __init__(self, router: Router) -> None:
        super().__init__(metric="score", mode="max")
        self.router = router

    def suggest(self, trial_id: str) -> dict[str, Parcel] | str | None:
        if parcel := self.router.start(trial_id):
            return {"job": parcel}
        return Searcher.FINISHED if self.router.finished else None

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The plan has heard already, from the scheduler or the callback."""

    def save(self, checkpoint_path: str) -> None:
        """Tune expects a file; the journal holds the state."""
        open(checkpoint_path, "wb").close()  # noqa: PTH123


class _PlanScheduler(FIFOScheduler):
    def __init__(self, router: Router) -> None:
        super().__init__()
        self.router = router

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> Any:
        goes_on = self.router.report(trial.trial_id, result["report"].take())
        return self.CONTINUE if goes_on else self.STOP

    def choose_trial_to_run(self, tune_controller: Any) -> Any:
        # FIFOScheduler looks through every trial that there has ever been.
        return next((t for t in tune_controller.get_live_trials() if t.status == t.PENDING), None)


class _PlanStopper(tune.Stopper):
    def __init__(self, router: Router) -> None:
        self.router = router

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.router.plan.abandoned


class _CrashReporter(tune.Callback):
    def __init__(self, router: Router) -> None:
        self.router = router

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        cause = str(trial.get_error())
        self.router.died(trial.trial_id, cause, bool(_NODE_DEATH.search(cause)))


@contextmanager
def _managed_actors() -> Iterator[None]:
    """Mends two faults in how Tune looks after its actors."""
    managers = []

    class Manager(RayActorManager):
        def __init__(self, resource_manager: Any) -> None:
            super().__init__(resource_manager)
            managers.append(self)

        def _actor_task_failed(self, tracked_actor_task: Any, exception: Exception) -> None:
            # A kill by Ray's memory monitor, or a lost report, would end the whole experiment.
            if not isinstance(exception, RayActorError | RayTaskError):
                exception = RayActorError(error_msg=str(exception))
            super()._actor_task_failed(tracked_actor_task, exception)

    try:
        with mock.patch("ray.tune.execution.tune_controller.RayActorManager", Manager):
            yield
    except KeyboardInterrupt:
        # Or they would hold their cores for as long as the caller's Ray lives.
        for manager in managers[:1]:
            manager.cleanup()
        raise
