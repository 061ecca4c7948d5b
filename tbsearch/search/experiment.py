"""Runs a plan as one Tune experiment, through a thin searcher and a thin scheduler."""

import math
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from ray import tune
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from tbsearch.errors import SearchError
from tbsearch.search.cluster import MOST_AT_ONCE, capacity, trial_needs
from tbsearch.search.configuration import Configuration
from tbsearch.search.jobs import Job, Plan
from tbsearch.search.storage import Store
from tbsearch.search.trainable import ADVICE, JobTrainable, Parcel, WorkerSetup
from tbsearch.search.training import Report

_RETRIES_AFTER_A_CRASH = 2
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
        router = _Router(plan, self)
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.dict(os.environ, _TUNE_ENVIRONMENT),
        ):
            try:
                self._tuner(router, folder).fit()
            finally:
                # Tune turns an exception from its hooks into text.
                if router.failure:
                    raise router.failure

    def _tuner(self, router: "_Router", folder: str) -> tune.Tuner:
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
                failure_config=tune.FailureConfig(max_failures=_RETRIES_AFTER_A_CRASH),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        )


class _Router:
    """What the searcher, scheduler and callback share: the plan and its running jobs."""

    def __init__(self, plan: Plan, runner: Runner) -> None:
        self.plan, self.runner = plan, runner
        self.running: dict[str, Parcel] = {}
        self.failure: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Tune pickles its configuration for a restore that the journal makes unnecessary.
        return type(None), ()

    def report(self, trial_id: str, report: Report) -> bool:
        with self._remembering_failure():
            if report.halt:
                raise SearchError(report.halt)
            goes_on = self.plan.report(self.running[trial_id].content.name, report)
        if not goes_on:
            name = self.running.pop(trial_id).take().name
            if report.epoch is None or report.epoch.number > 1:
                self.runner.worker.store.delete(name)
        return goes_on

    def next_job(self) -> Job | None:
        with self._remembering_failure():
            return self.plan.next_job() if len(self.running) < self.runner.parallel else None

    @contextmanager
    def _remembering_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failure = error
            raise


class _PlanSearcher(Searcher):
    def __init__(self, router: _Router) -> None:
        super().__init__(metric="score", mode="max")
        self.router = router

    def suggest(self, trial_id: str) -> dict[str, Parcel] | str | None:
        job = self.router.next_job()
        if job is None:
            return Searcher.FINISHED if self.router.plan.exhausted else None
        self.router.running[trial_id] = Parcel(job)
        return {"job": self.router.running[trial_id]}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The plan has heard already, from the scheduler or the callback."""

    def save(self, checkpoint_path: str) -> None:
        """Tune expects a file; the journal holds the state."""
        open(checkpoint_path, "wb").close()  # noqa: PTH123


class _PlanScheduler(FIFOScheduler):
    def __init__(self, router: _Router) -> None:
        super().__init__()
        self.router = router

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> Any:
        goes_on = self.router.report(trial.trial_id, result["report"].take())
        return self.CONTINUE if goes_on else self.STOP

    def choose_trial_to_run(self, tune_controller: Any) -> Any:
        # FIFOScheduler looks through every trial that there has ever been.
        return next((t for t in tune_controller.get_live_trials() if t.status == t.PENDING), None)


class _PlanStopper(tune.Stopper):
    def __init__(self, router: _Router) -> None:
        self.router = router

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self.router.plan.abandoned


class _CrashReporter(tune.Callback):
    def __init__(self, router: _Router) -> None:
        self.router = router

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        cause = f"Its worker died {trial.num_failures} times, perhaps for lack of memory. {ADVICE}"
        self.router.report(trial.trial_id, Report("failed", error=f"{trial.get_error()}\n{cause}"))
