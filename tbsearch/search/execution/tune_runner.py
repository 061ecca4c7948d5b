"""Runs a `JobQueue` as one Tune experiment, with a Tune trial for each job."""

import tempfile

from ray import tune

from tbsearch.search.execution.capacity import MOST_AT_ONCE, Room
from tbsearch.search.execution.machines import Machines
from tbsearch.search.execution.ray_workarounds import quiet_tune, resilient_actors
from tbsearch.search.execution.routing import MOST_DEATHS, FoldScheduler, FoldSearcher
from tbsearch.search.execution.storage import CheckpointStore
from tbsearch.search.execution.trainable import JobTrainable, TrainableSetup
from tbsearch.search.job_queues import JobQueue
from tbsearch.spaces.configuration import Configuration


class TuneRunner:
    """Runs queues of jobs on Tune, with as many at once as fit in the cluster."""

    def __init__(
        self, configuration: Configuration, store: CheckpointStore, machines: Machines
    ) -> None:
        self.machines = machines
        search = configuration.settings.search
        self.setup = TrainableSetup(
            store=store,
            checkpoint_seconds=search.checkpoint_seconds,
            import_paths=configuration.import_paths,
            # Where the user has limited the trials at once, the other cores are left alone.
            takes_idle_cores=not search.parallel,
        )
        self.room = Room(configuration.settings, machines.faulty)
        self.parallel = self.room.parallel(configuration.models)
        """How many trials can run at once."""

    def run(self, queue: JobQueue) -> None:
        """Run the queue's jobs until all have ended or the queue abandons them."""
        searcher = FoldSearcher(queue, self.room, self.setup, self.machines.listener)
        # One experiment may not be enough. Its jobs are queued again if a faulty machine ends it,
        # and a job can be queued again after the searcher has told Tune that none is left.
        while searcher.has_jobs and not queue.abandoned:
            # GPUs that other work held are freed for trials, and then the faulty ones are reserved,
            # so that no trial gets them.
            self.machines.free_cards()
            self.machines.faulty.reserve_cards()
            self.room.count_anew()
            try:
                run_experiment(searcher, FoldScheduler(searcher), _QueueStopper(searcher))
            finally:
                # The searcher's own exception replaces Tune's, which has only its text.
                if searcher.failure:
                    raise searcher.failure
            searcher.take_back_jobs()


def run_experiment(searcher: FoldSearcher, scheduler: FoldScheduler, stopper: tune.Stopper) -> None:
    """Run one Tune experiment, until the searcher has no more jobs or the stopper ends it."""
    with tempfile.TemporaryDirectory() as folder, quiet_tune(), resilient_actors():
        tune.Tuner(
            JobTrainable,
            tune_config=tune.TuneConfig(
                search_alg=searcher,
                scheduler=scheduler,
                num_samples=-1,  # There is no limit: the searcher says when it has finished.
                max_concurrent_trials=MOST_AT_ONCE,  # Or Tune would start one trial at a time.
                reuse_actors=True,
                # As a string, the config's `job` is the job's name.
                trial_name_creator=lambda trial: str(trial.config["job"]),
                trial_dirname_creator=lambda trial: trial.trial_id,
            ),
            run_config=tune.RunConfig(
                storage_path=folder,
                verbose=0,
                stop=stopper,
                # `max_failures` counts the retries, which are one fewer than the tries.
                failure_config=tune.FailureConfig(max_failures=MOST_DEATHS - 1),
                # Jobs write checkpoints of their own, and Tune's are not used.
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()


class _QueueStopper(tune.Stopper):
    """Ends the whole experiment if its queue is abandoned, or its workers must be replaced."""

    def __init__(self, searcher: FoldSearcher) -> None:
        self.searcher = searcher

    def __call__(self, trial_id: str, result: dict[str, object]) -> bool:
        """Return that this trial need not stop. The scheduler is what stops single trials."""
        return False

    def stop_all(self) -> bool:
        return self.searcher.queue.abandoned or self.searcher.must_restart
