"""Runs one job after another in a Ray actor."""

import gc
import sys
import time
import traceback
from dataclasses import dataclass, replace
from functools import cached_property

import ray
from ray.exceptions import RayError
from threadpoolctl import threadpool_limits

from tbsearch.protocol.development import DevelopmentView
from tbsearch.protocol.trials import UNUSED_GPU
from tbsearch.search.execution.checkpoint_timer import CheckpointTimer
from tbsearch.search.execution.messages import Orders, WorkerReport
from tbsearch.search.execution.storage import STORAGE_HINT, CheckpointStore, StorageError
from tbsearch.search.training.inner_models import InnerModels
from tbsearch.search.training.jobs import Job, StepResult
from trainables.catalogue import extend_import_path, import_class, is_network
from trainables.devices import cuda_problem
from trainables.learners.factory import device_for
from trainables.learners.interface import TrialContext

OUT_OF_MEMORY_HINT = (
    "Give each trial more room: tbsearch resume DIR retry=true with a higher resources.gpu or "
    "resources.cpu. In a new run, you can also lower train.batch_size or set "
    "train.precision=bfloat16."
)


@dataclass(frozen=True)
class WorkerSetup:
    """The settings that are the same for every job on a worker."""

    threads: int
    gpu_share: float
    store: CheckpointStore
    checkpoint_seconds: float
    import_paths: tuple[str, ...]


class Worker:
    """Trains the jobs that it is sent. A step is one epoch on every inner fold."""

    def __init__(self, setup: WorkerSetup) -> None:
        self.setup, self.orders = setup, Orders([], 0.0)
        self.job: Job
        self.training: InnerModels | None = None
        self.device, self.store_seen, self.prepared_for = "cpu", False, ""
        self._views: dict[object, DevelopmentView] = {}
        """Those that the current orders' jobs have opened."""
        extend_import_path(setup.import_paths)

    @cached_property
    def place(self) -> str:
        """This node's address, and the GPU that the actor was given, if any."""
        return " gpu ".join([ray.util.get_node_ip_address(), *map(str, ray.get_gpu_ids())])

    def receive(self, orders: Orders) -> None:
        self.drop_job()
        self.orders, self._views = orders, {}

    def work(self) -> WorkerReport:
        """Train until the driver must decide, the jobs are done or a report is due."""
        report, waiting = WorkerReport(), self.orders.jobs[::-1]
        self.orders.jobs.clear()
        deadline, began = time.monotonic() + self.orders.seconds, None
        while self.training or waiting:
            if not self.training:
                self.job, began = waiting.pop(), time.monotonic()
            result = self._step()
            report.results.append((self.job.name, result))
            if result.status == "complete" and began:
                report.whole_jobs[self.job.name] = time.monotonic() - began
            if result.status != "running":
                self.drop_job()
            if result.halt or self._waits_for_driver() or time.monotonic() >= deadline:
                break
        return report

    def _waits_for_driver(self) -> bool:
        """Return whether the job is at a rung, or due a checkpoint.

        A checkpoint must hold no epoch that the driver has not recorded, so a report goes first.
        """
        if self.training is None:
            return False
        self.checkpoint_due = self.timer.due
        return self.checkpoint_due or bool(self.job.rung and self.job.rung(self.training.curve))

    def _step(self) -> StepResult:
        try:
            return self._advance()
        except StorageError as error:
            return StepResult("failed", halt=f"On the node {self.place}, {error}.\n{STORAGE_HINT}")
        except RayError as error:
            return StepResult("failed", halt=f"The node {self.place} cannot get its data: {error}")
        except Exception as error:
            # Raising would cost the actor, and Tune would retry a fault that only repeats.
            advice = f"It ran out of memory. {OUT_OF_MEMORY_HINT}" * _is_out_of_memory(error)
            return StepResult("failed", error=traceback.format_exc() + advice)

    def drop_job(self) -> None:
        self.training = None
        if self.device == "cuda":
            gc.collect()
            sys.modules["torch"].cuda.empty_cache()

    def _advance(self) -> StepResult:
        job, store = self.job, self.setup.store
        if (training := self.training) is None:
            training = self._begin()
        elif self.checkpoint_due:
            self.timer.save(lambda: store.write(job.name, training.checkpoint()))
        report = training.step()
        unused = self.device == "cpu" and self._wants_gpu()
        place, problem = self.place + UNUSED_GPU * unused, cuda_problem() if unused else None
        return replace(
            report, epoch=report.epoch and replace(report.epoch, place=place), gpu_problem=problem
        )

    def _begin(self) -> InnerModels:
        """Set up the job's models, from its checkpoint if it has one."""
        job, store = self.job, self.setup.store
        if not self.store_seen:
            store.require()
            self.store_seen = True
        if job.spec.model.name != self.prepared_for:
            self._limit_threads()
            self._take_device()
            self.prepared_for = job.spec.model.name
        context = TrialContext(self.device, job.initial.get() if job.initial else None)
        if (key := job.view.key) not in self._views:
            self._views[key] = job.view.open()
        self.training = InnerModels(job.spec, self._views[key], context)
        self.training.begin(store.read(job.name) if job.spec.model.epochs > 1 else None)
        self.timer = CheckpointTimer(self.setup.checkpoint_seconds, self.training.checkpoint_bytes)
        return self.training

    def _wants_gpu(self) -> bool:
        return is_network(self.job.spec.model.name) and bool(ray.get_gpu_ids())

    def _limit_threads(self) -> None:
        """Keep to the cores that Ray reserved, in whatever libraries the model has loaded."""
        import_class(model := self.job.spec.model.name)
        threadpool_limits(self.setup.threads)
        if is_network(model):
            sys.modules["torch"].set_num_threads(self.setup.threads)

    def _take_device(self) -> None:
        """Choose the device, and cap its GPU memory. Ray shows an actor only its own GPU."""
        self.device = device_for(self.job.spec.model, bool(ray.get_gpu_ids()))
        if self.device == "cuda":
            # A trial that outgrows its share must fail itself, and not a neighbour on the card.
            sys.modules["torch"].cuda.set_per_process_memory_fraction(self.setup.gpu_share)


def _is_out_of_memory(error: Exception) -> bool:
    """Return whether an error means lack of memory. On a CPU, torch raises a plain RuntimeError."""
    phrases = ("out of memory", "can't allocate memory")
    return isinstance(error, MemoryError) or any(phrase in str(error) for phrase in phrases)
