"""Runs a search's trials in the test's own process.

Tune starts new workers for every search, and their imports take far longer than a test's training.
This plays Tune's controller with the product's own searcher, scheduler and trainable. Tests with
the mark `tune`, and those that start the command, go through Tune itself.
"""

from itertools import count

from ray.tune.experiment import Trial
from ray.tune.search import Searcher

from tbsearch.search.execution.trainable import JobTrainable

_ids = count()


def run_in_process(searcher, scheduler, stopper):
    """Stand in for `run_experiment`, with one trial at a time."""
    trainable = JobTrainable.__new__(JobTrainable)  # Tune's constructor would make a log folder.
    while not stopper.stop_all():
        config = searcher.suggest(trial_id := str(next(_ids)))
        if config == Searcher.FINISHED:
            return
        trial = Trial("job", config=config, trial_id=trial_id, stub=True)
        scheduler.on_trial_add(None, trial)
        trainable.reset_config(config)
        while scheduler.on_trial_result(None, trial, result := trainable.step()) != scheduler.STOP:
            if stopper.stop_all():
                return
        scheduler.on_trial_complete(None, trial, result)
        searcher.on_trial_complete(trial_id, result)
