"""The Tune trainable: runs one job after another in the same actor."""

import gc
import math
import sys
import time
import traceback
from dataclasses import dataclass
from typing import Any, Self

import ray
from ray import tune
from threadpoolctl import threadpool_limits

from tbsearch.results.weights import read_state, write_state
from tbsearch.search.jobs import Job
from tbsearch.search.training import Report, Training
from trainables.catalogue import import_class, is_network
from trainables.learner import Workbench


@dataclass(frozen=True)
class WorkerSetup:
    threads: int
    checkpoint_seconds: float
    import_paths: tuple[str, ...]


class Parcel:
    """Carries a job or a report through Tune, which keeps and copies all that it is given.

    The driver empties it when done, and so lets go of the features or weights inside.
    """

    def __init__(self, content: Any) -> None:
        self.content = content

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return "parcel"

    def take(self) -> Any:
        content, self.content = self.content, None
        return content


class JobTrainable(tune.Trainable):
    """One step is one epoch on every inner fold."""

    def setup(self, config: dict[str, Any]) -> None:
        self.worker: WorkerSetup = config["worker"]
        self.job: Job = config["job"].take()
        self.training: Training | None = None
        self.threads_set_for: str | None = getattr(self, "threads_set_for", None)
        sys.path += [path for path in self.worker.import_paths if path not in sys.path]

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def step(self) -> dict[str, Any]:
        try:
            report = self._advance()
        except Exception:
            # Raising would cost the actor, and Tune would retry a fault that only repeats.
            report = Report("failed", error=traceback.format_exc())
        if report.status != "running":
            self.cleanup()
        score = report.epoch.score if report.epoch else math.nan
        return {"score": score, "report": Parcel(report)}

    def cleanup(self) -> None:
        on_gpu = self.training is not None and self.training.bench.device == "cuda"
        self.training = None
        if on_gpu:
            gc.collect()
            sys.modules["torch"].cuda.empty_cache()

    def _advance(self) -> Report:
        job = self.job
        if self.training is None:
            self._limit_threads()
            initial = ray.get(job.initial) if job.initial else None
            view, bench = job.view.open(), Workbench(self._device(), initial)
            checkpoint = read_state(job.checkpoint) if job.checkpoint.exists() else None
            self.saved_at = time.perf_counter()
            self.training = Training(job.assignment, view, bench)
            self.training.begin(checkpoint)
        elif time.perf_counter() - self.saved_at >= self.worker.checkpoint_seconds:
            # Saved now and not after a step, so that the driver has recorded all that it holds.
            write_state(job.checkpoint, self.training.checkpoint())
            self.saved_at = time.perf_counter()
        return self.training.step()

    def _limit_threads(self) -> None:
        """Keep to the cores that Ray reserved, in whatever libraries the model has loaded."""
        model = self.job.assignment.model.name
        if model != self.threads_set_for:
            import_class(model)
            threadpool_limits(self.worker.threads)
            if is_network(model):
                sys.modules["torch"].set_num_threads(self.worker.threads)
            self.threads_set_for = model

    def _device(self) -> str:
        """Ray shows an actor only the GPU that it was given."""
        given = ray.get_gpu_ids() and is_network(self.job.assignment.model.name)
        return "cuda" if given and sys.modules["torch"].cuda.is_available() else "cpu"
