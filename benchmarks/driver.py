"""How many epochs a second the driver can take, from trials that do no work.

The driver is the product's own, with Optuna, ASHA, the journal, Tune and MLflow. Only the workers'
models are replaced. Trials have the epochs and steps of `space=transformer` on 1,100 clips.
"""

import os
import time

import numpy as np

from benchmarks.harness import ROOT
from tbsearch.base.machine import collect_garbage_seldom
from tbsearch.base.progress import Listener
from tbsearch.protocol.trials import Epoch
from tbsearch.results.folder import RunFolder
from tbsearch.results.tracking import mirror_to_mlflow
from tbsearch.search.execution import tune_runner
from tbsearch.search.execution.checkpoint_timer import CheckpointTimer
from tbsearch.search.execution.logs import redirect_logs
from tbsearch.search.execution.machines import Machines
from tbsearch.search.execution.patching import patch_attribute, patch_environment
from tbsearch.search.execution.runtime import ray_session
from tbsearch.search.execution.trainable import JobTrainable
from tbsearch.search.training.jobs import StepResult
from tbsearch.spaces.configuration import configure
from tbsearch.workflow.inputs import load_inputs
from tbsearch.workflow.search import SearchRun

EPOCHS = 15
STEPS_PER_EPOCH = 9
DEVELOPMENT_CLIPS = 733
SECONDS = 0.6
"""What an epoch claims to have taken, so that it is reported as often as on half of a GPU."""
KEYS = {
    "features.kind": "mel",
    "features.size": 8,
    "augment.speed": False,
    "train.epochs": EPOCHS,
    "train.lr": {"low": 1e-4, "high": 1e-2, "log": True},
    "search.trials": 500,
    "search.sampler": "random",
}


class IdleModels:
    """Reports a random level of AUC for each trial, with noise from epoch to epoch."""

    rng = np.random.default_rng()
    most_threads = 1

    def __init__(self, spec):
        self.spec = spec
        self.curve = []
        self.level = self.rng.uniform(0.5, 0.8)

    def step(self, threads):
        number = len(self.curve) + 1
        aucs = self.rng.normal(self.level, 0.03, 4).tolist()
        epoch = Epoch(number, aucs, 0.6, 0.6, SECONDS, time.time(), steps=number * STEPS_PER_EPOCH)
        self.curve.append(epoch)
        if number < EPOCHS:
            return StepResult("running", epoch)
        scores = {f"epoch{e.number}": np.zeros(DEVELOPMENT_CLIPS, np.float32) for e in self.curve}
        can_win = max(e.score for e in self.curve) >= self.spec.score_to_beat
        return StepResult("complete", epoch, weights=scores if can_win else None, held_out=scores)


class IdleTrainable(JobTrainable):
    def _begin(self):
        self.timer = CheckpointTimer(self.settings.checkpoint_seconds, 0)
        return IdleModels(self.job.spec)


def driver(scratch):
    collect_garbage_seldom()
    environment = {
        "MLFLOW_TRACKING_URI": f"sqlite:///{scratch}/mlflow.db",
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
    }
    with (
        patch_environment(environment),
        patch_attribute(tune_runner, "JobTrainable", IdleTrainable),
        ray_session(),
    ):
        return {scheduler: _rates(scratch, scheduler) for scheduler in ("none", "asha")}


def _rates(scratch, scheduler):
    configuration = configure("transformer", KEYS | {"search.scheduler": scheduler}, demo=False)
    folder = RunFolder(scratch / scheduler)
    search = SearchRun(load_inputs(configuration, Listener()), folder, Listener())
    search.begin("run")
    machines = Machines(configuration.settings.resources, (), Listener())
    runner = tune_runner.TuneRunner(configuration, search.store, machines)
    with (
        mirror_to_mlflow(folder, configuration.settings, Listener()),
        redirect_logs(folder.logs / "ray.log"),
        search.trial_queue(runner.parallel) as queue,
    ):
        began = time.process_time()
        runner.run(queue)
        processor = time.process_time() - began
    trials = search.journal.trials
    if errors := [trial.error for trial in trials if trial.error]:
        raise RuntimeError(f"{len(errors)} trials failed. The first:\n{errors[0]}")
    times = [epoch.time for trial in trials for epoch in trial.curve]
    return {
        "trials": len(trials),
        "epochs": len(times),
        "epochs_per_s": len(times) / (max(times) - min(times)),
        "epochs_per_processor_s": len(times) / processor,
    }
