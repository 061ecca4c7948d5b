"""Runs a plan as one Tune experiment, through a thin searcher and a thin scheduler."""

import os
import tempfile
from typing import Any
from unittest import mock

import ray
from ray import tune
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from tbsearch.errors import InputError
from tbsearch.search.jobs import Plan
from tbsearch.search.trainable import JobTrainable, Parcel, WorkerSetup
from tbsearch.search.training import Report
from tbsearch.settings import Settings
from trainables.catalogue import is_network

_RETRIES_AFTER_A_CRASH = 2
_TUNE_ENVIRONMENT = {
    # The run folder is the record; Tune's own logs and snapshots would only cost time.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S": "0",
    "RAY_AIR_NEW_OUTPUT": "0",
}


class Runner:
    """Knows what one trial reserves, and how many fit in the cluster."""

    def __init__(self, settings: Settings, models: set[str], import_paths: tuple[str, ...]) -> None:
        cpu, gpu = settings.resources.cpu, settings.resources.gpu
        self.worker = WorkerSetup(cpu, settings.search.checkpoint_seconds, import_paths)
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        self.needs = {"CPU": float(cpu)}
        if gpu and any(map(is_network, models)) and any(node.get("GPU") for node in nodes):
            self.needs["GPU"] = gpu
        slots = sum(
            min(int(node.get(name, 0) / share + 1e-6) for name, share in self.needs.items())
            for node in nodes
        )
        if not slots:
            most = max(node.get("CPU", 0) for node in nodes)
            raise InputError(
                f"resources.cpu={cpu}: no node has that many cores; the most is {most:g}"
            )
        self.parallel = settings.search.parallel or slots

    def run(self, plan: Plan) -> None:
        if plan.exhausted:
            return
        router = _Router(plan)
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
                max_concurrent_trials=self.parallel,
                reuse_actors=True,
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                storage_path=folder,
                verbose=0,
                callbacks=[_CrashReporter(router)],
                failure_config=tune.FailureConfig(max_failures=_RETRIES_AFTER_A_CRASH),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        )


class _Router:
    """What the searcher, scheduler and callback share: the plan and its running jobs."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.running: dict[str, Parcel] = {}
        self.failure: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Tune pickles its configuration for a restore that the journal makes unnecessary.
        return type(None), ()

    def report(self, trial_id: str, report: Report) -> bool:
        try:
            goes_on = self.plan.report(self.running[trial_id].content.name, report)
        except Exception as error:
            self.failure = error
            raise
        if not goes_on:
            self.running.pop(trial_id).take().checkpoint.unlink(missing_ok=True)
        return goes_on


class _PlanSearcher(Searcher):
    def __init__(self, router: _Router) -> None:
        super().__init__(metric="score", mode="max")
        self.router = router

    def suggest(self, trial_id: str) -> dict[str, Parcel] | str | None:
        job = self.router.plan.next_job()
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


class _CrashReporter(tune.Callback):
    def __init__(self, router: _Router) -> None:
        self.router = router

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        cause = f"Its worker died {trial.num_failures} times, perhaps for lack of memory."
        self.router.report(trial.trial_id, Report("failed", error=f"{trial.get_error()}\n{cause}"))
