"""The Tune trainable, which trains one job. Tune reuses its actor for the next."""

import sys
import traceback
from dataclasses import dataclass, replace
from typing import Any, Self

from ray import tune
from ray.exceptions import RayError
from threadpoolctl import threadpool_limits

from tbsearch.base.machine import collect_garbage_seldom
from tbsearch.protocol.trials import UNUSED_GPU
from tbsearch.search.execution.checkpoint_timer import CheckpointTimer
from tbsearch.search.execution.idle_cores import idle_cores
from tbsearch.search.execution.remote_calls import here
from tbsearch.search.execution.storage import STORAGE_HINT, CheckpointStore, StorageError
from tbsearch.search.pruning import tune_metrics
from tbsearch.search.training.inner_models import InnerModels
from tbsearch.search.training.jobs import Job, StepResult
from tbsearch.search.training.machine_faults import (
    MachineFault,
    cannot_drive_warning,
    machine_fault,
)
from trainables.catalogue import extend_import_path, import_class, is_network
from trainables.devices import cuda_problem, free_card_memory, has_bfloat16, keep_to_share
from trainables.learners.factory import device_for
from trainables.learners.interface import TrialContext

OUT_OF_MEMORY_HINT = (
    "Give each trial more room: tbsearch resume DIR retry=true with a higher resources.gpu or "
    "resources.cpu. In a new run, you can also lower train.batch_size or, on Ampere and newer "
    "cards, set train.precision=bfloat16."
)
_SECONDS_BETWEEN_REPORTS = 2
"""Slow epochs are reported between rungs too, for the progress display and the time budget."""
_SECONDS_WORTH_SHARING = 0.5
"""Inner models train side by side on idle cores only if their first epoch took this long."""


class Parcel(str):
    """A label in a Tune config or result, with something large attached.

    Tune copies, stores and keeps everything in a config or a result. A parcel is never copied, and
    Tune stores only its label. Its features or weights are freed once `take` has removed them.
    """

    content: Any = None

    @classmethod
    def of(cls, label: str, content: Any) -> Self:
        parcel = cls(label)
        parcel.content = content
        return parcel

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def take(self) -> Any:
        content = self.content
        self.content = None
        return content


@dataclass(frozen=True)
class TrainableSetup:
    """The settings that are the same for every job of a run."""

    store: CheckpointStore
    checkpoint_seconds: float
    import_paths: tuple[str, ...]
    takes_idle_cores: bool


class JobTrainable(tune.Trainable):
    """Trains a job's inner models. One Tune step runs epochs until there is reason to report."""

    device = "cpu"
    store_seen = False
    threads_limited_for = ""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        selectors = [config["nodes"]] if "nodes" in config else None
        return tune.PlacementGroupFactory([config["resources"]], bundle_label_selector=selectors)

    def setup(self, config: dict[str, Any]) -> None:
        collect_garbage_seldom()
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.job: Job
        self.settings: TrainableSetup
        self.job, self.settings = new_config["job"].take()
        self.resources = new_config["resources"]
        return True

    def step(self) -> dict[str, Any]:
        """Run epochs, and return ASHA's metrics with the epochs' results in a parcel."""
        results = [self._epoch()]
        while results[-1].status == "running" and not self._must_report(results):
            results.append(self._epoch())
        metrics: dict[str, float] = {}
        if self.models and self.models.curve:
            metrics = tune_metrics(self.models.curve)
        status = results[-1].status
        if status != "running":
            self.cleanup()
        return metrics | {"status": Parcel.of(status, results)}

    def log_result(self, result: dict[str, Any]) -> None:
        """Print each report with its trial's config: Ray's dashboard shows an actor's output."""
        shown = ("status", "epoch", "dev_auc")
        print(self.job.name, {name: result.get(name) for name in shown}, result["config"])

    def cleanup(self) -> None:
        self.models: InnerModels | None = None
        if self.device == "cuda":
            free_card_memory()

    def _must_report(self, unreported: list[StepResult]) -> bool:
        """Return whether the job is at a rung, is due a checkpoint, or has long been silent.

        A checkpoint must hold no epoch that the journal lacks, so it is written after the report.
        """
        assert self.models
        self.checkpoint_due = self.timer.due
        at_rung = self.job.rungs is not None and self.job.rungs.just_reached(self.models.curve)
        unreported_epochs = self.models.curve[-len(unreported) :]
        seconds = sum(epoch.seconds for epoch in unreported_epochs)
        return self.checkpoint_due or at_rung or seconds >= _SECONDS_BETWEEN_REPORTS

    def _epoch(self) -> StepResult:
        """Run one epoch, after setting up the models or writing a checkpoint that is due."""
        try:
            models = self.models
            if models is None:
                models = self._begin()
                self.models = models
            elif self.checkpoint_due:
                store = self.settings.store
                self.timer.save(lambda: store.write(self.job.name, models.checkpoint()))
            with idle_cores(self._spare_threads(models)) as extra_cores:
                result = models.step(1 + extra_cores)
        except Exception as error:
            # The error is returned as a result. If it were raised, Tune would discard the actor,
            # and retry a job that would only fail in the same way.
            advice = f"It ran out of memory. {OUT_OF_MEMORY_HINT}" if _lacks_memory(error) else ""
            text = traceback.format_exc() + advice
            return StepResult("failed", error=text, fault=self._machine_fault(error))
        epoch = result.epoch
        if epoch is not None:
            epoch = replace(epoch, place=self._place_in_journal())
        return replace(result, epoch=epoch, warning=self._card_warning())

    def _machine_fault(self, error: Exception) -> MachineFault | None:
        place = here()
        if isinstance(error, StorageError):
            return MachineFault("node", place.whole_node, f"{error}.\n{STORAGE_HINT}")
        if isinstance(error, RayError):
            return MachineFault("node", place.whole_node, f"the data cannot be fetched: {error}")
        return machine_fault(error, place, share=self.resources.get("GPU", 0))

    def _place_in_journal(self) -> str:
        place = here()
        if place.card is None:
            return place.address
        suffix = UNUSED_GPU if self.device == "cpu" else ""
        return f"{place.address} gpu {place.card}{suffix}"

    def _card_warning(self) -> str | None:
        """Say what the job's card cannot do for it, if anything."""
        if "GPU" not in self.resources:
            return None
        if problem := cuda_problem():
            return cannot_drive_warning(here(), problem)
        if self.job.spec.model.recipe.precision == "bfloat16" and not has_bfloat16(self.device):
            return (
                f"train.precision=bfloat16 needs an Ampere or newer card. Trials on a "
                f"{sys.modules['torch'].cuda.get_device_name()} are trained in float32."
            )
        return None

    def _spare_threads(self, models: InnerModels) -> int:
        """Return how many more cores the inner models could use in their next epoch."""
        is_slow = bool(models.curve) and models.curve[0].seconds >= _SECONDS_WORTH_SHARING
        may_take_cores = self.settings.takes_idle_cores and self.resources == {"CPU": 1}
        if is_slow and may_take_cores:
            return models.most_threads - 1
        return 0

    def _begin(self) -> InnerModels:
        """Set up the job's models, from its checkpoint if it has one."""
        job = self.job
        store = self.settings.store
        if not self.store_seen:
            store.require()
            self.store_seen = True
        extend_import_path(self.settings.import_paths)
        self._limit_threads(job.spec.model.name)
        self._take_device()
        initial_weights = job.initial.get() if job.initial else None
        context = TrialContext(self.device, initial_weights)
        models = InnerModels(job.spec, job.view.open(), context)
        checkpoint = store.read(job.name) if job.spec.model.epochs > 1 else None
        models.begin(checkpoint)
        self.timer = CheckpointTimer(self.settings.checkpoint_seconds, models.checkpoint_bytes)
        return models

    def _limit_threads(self, model: str) -> None:
        """Keep to the cores that Ray reserved, in whatever libraries the model has loaded."""
        if model != self.threads_limited_for:
            import_class(model)
            threadpool_limits(int(self.resources["CPU"]))
            if is_network(model):
                sys.modules["torch"].set_num_threads(int(self.resources["CPU"]))
            self.threads_limited_for = model

    def _take_device(self) -> None:
        """Choose the device, and cap its GPU memory. Ray shows an actor only its own GPU."""
        self.device = device_for(self.job.spec.model, "GPU" in self.resources)
        if self.device == "cuda":
            keep_to_share(self.resources["GPU"])


def _lacks_memory(error: Exception) -> bool:
    """Return whether an error means that memory ran out.

    The text is searched too, because on a CPU torch raises a plain `RuntimeError` for that.
    """
    phrases = ("out of memory", "can't allocate memory")
    return isinstance(error, MemoryError) or any(phrase in str(error) for phrase in phrases)
