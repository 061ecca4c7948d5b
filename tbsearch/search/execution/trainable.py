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
"""A job reports after this much training, for the progress display and the time budget."""
_SECONDS_WORTH_SHARING = 0.5
"""Inner models train side by side on idle cores only if their first epoch took this long."""


class Parcel(str):
    """A label in a Tune config or result, with something large attached.

    Tune copies, stores and keeps everything in a config or a result. To Tune a parcel is a string,
    so it stores only the label, and `__deepcopy__` keeps it from copying the content. The content,
    such as features or weights, is freed once `take` has removed it and its user is done.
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
    """The folders in which users' own classes are looked for."""
    takes_idle_cores: bool
    """Whether a job may train its inner models side by side, on cores that nothing has reserved."""


class JobTrainable(tune.Trainable):
    """Trains a job's inner models. One Tune step runs epochs until there is reason to report.

    Tune calls `setup` for an actor's first job, and `reset_config` for each later one. The config
    comes from `FoldSearcher`. A card is a GPU.
    """

    device = "cpu"
    store_seen = False
    """Whether this actor has checked that it can use the checkpoint store."""
    threads_limited_for = ""
    """The name of the model for which `_limit_threads` last did its work."""
    checkpoint_due: bool
    """Whether to write a checkpoint before the next epoch. `_must_report` sets it."""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        """Tell Tune what to reserve for a job. `nodes` is a selector that avoids faulty nodes."""
        selectors = [config["nodes"]] if "nodes" in config else None
        return tune.PlacementGroupFactory([config["resources"]], bundle_label_selector=selectors)

    def setup(self, config: dict[str, Any]) -> None:
        collect_garbage_seldom()
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """Take a new job, and return True, which tells Tune that the actor can be reused."""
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
        if self.models and self.models.curve:  # A job may fail before its first epoch ends.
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
        """Drop the job's models, and free the GPU memory that they held."""
        self.models: InnerModels | None = None
        if self.device == "cuda":
            free_card_memory()

    def _must_report(self, unreported: list[StepResult]) -> bool:
        """Return whether the job is at a rung, is due a checkpoint, or has long been silent.

        A rung is a point in training at which ASHA decides whether the trial goes on. A checkpoint
        must hold no epoch that the driver has not recorded. So this only notes in `checkpoint_due`
        that one is due, and `_epoch` writes it after the report.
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
                result = models.step(1 + extra_cores)  # One thread, and one for each extra core.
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
        """Return the fault of this machine that an error may show, or None if it is the job's."""
        place = here()
        if isinstance(error, StorageError):
            return MachineFault("node", place.whole_node, f"{error}.\n{STORAGE_HINT}")
        if isinstance(error, RayError):  # A job gets its features and weights through Ray.
            return MachineFault("node", place.whole_node, f"the data cannot be fetched: {error}")
        return machine_fault(error, place, share=self.resources.get("GPU", 0))

    def _place_in_journal(self) -> str:
        """Return where this runs: the node, any card, and a mark if the card goes unused."""
        place = here()
        if place.card is None:
            return place.address
        suffix = UNUSED_GPU if self.device == "cpu" else ""
        return f"{place.address} gpu {place.card}{suffix}"

    def _card_warning(self) -> str | None:
        """Return a warning if torch cannot use the job's card, or the card lacks its precision."""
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
        # A job that has reserved several cores, or a GPU, keeps to what it reserved.
        may_take_cores = self.settings.takes_idle_cores and self.resources == {"CPU": 1}
        if is_slow and may_take_cores:
            return models.most_threads - 1  # The job already has one core.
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
        # A checkpoint is written between epochs, so a job of one epoch never has one.
        checkpoint = store.read(job.name) if job.spec.model.epochs > 1 else None
        models.begin(checkpoint)
        self.timer = CheckpointTimer(self.settings.checkpoint_seconds, models.checkpoint_bytes)
        return models

    def _limit_threads(self, model: str) -> None:
        """Keep to the cores that Ray reserved, in whatever libraries the model has loaded."""
        if model != self.threads_limited_for:
            import_class(model)  # The next line limits only the libraries that are already loaded.
            threadpool_limits(int(self.resources["CPU"]))
            # A network has imported torch. This file does not, since estimators need not load it.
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
