"""One model per inner fold, trained in step. Searching, pre-training and refitting all use it."""

import json
import math
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Literal

import numpy as np

from tbsearch.features.config import Augmentation
from tbsearch.protocol.development import DevelopmentView
from tbsearch.protocol.metrics import auc, by_patient, log_loss
from tbsearch.protocol.trials import Epoch, Status
from trainables.examples import Array, Examples, State, prefixed, section
from trainables.learner import ModelSpec, Workbench, make_learner


@dataclass(frozen=True)
class Assignment:
    model: ModelSpec
    augment: Augmentation
    seed: tuple[int, ...]
    objective: Literal["auc", "accuracy", "error"] = "auc"
    aggregate: str = "mean"
    bar: float = -math.inf
    """Weights that score less cannot win, so they are neither copied nor sent."""
    stop_after: int | None = None
    screen: tuple[int, ...] = ()
    """Feature columns to try all at once as additions to the model's; the best is trained."""


@dataclass(frozen=True)
class Report:
    status: Status
    epoch: Epoch | None = None
    facts: dict[str, float] = field(default_factory=dict)
    error: str | None = None
    weights: State | None = None
    """On completion: `member<k>.*` from the best epoch."""
    screened: dict[int, Epoch] = field(default_factory=dict)
    """What each screened column scored, best first."""
    halt: str | None = None
    """Why the whole search must stop: a fault of the machines, and not of this job."""


class Training:
    def __init__(self, task: Assignment, view: DevelopmentView, bench: Workbench) -> None:
        self.task, self.view, self.bench = task, view, bench
        self.inner = range(view.rows.inner_folds)
        self.held_out = [view.held_out(k) for k in self.inner]
        self.curve: list[Epoch] = []
        self.best: State = {}
        self.screened = self._screen() if task.screen else {}
        added = tuple(self.screened)[:1]
        model = replace(task.model, columns=task.model.columns + added)
        self.learners = [make_learner(model, bench) for _ in self.inner]

    def begin(self, checkpoint: State | None = None) -> None:
        if checkpoint:
            progress = json.loads(checkpoint["progress"].tobytes())
            self.bench.memo["lr"] = progress["lr"]
            self.curve = [Epoch(**epoch) for epoch in progress["curve"]]
            self.best = section("best", checkpoint)
        for k, learner in enumerate(self.learners):
            learner.begin(self.view.training(k, self.task.augment), self._seed(k))
            if checkpoint:
                learner.load(section(f"member{k}", checkpoint))

    def checkpoint(self) -> State:
        progress = {"lr": self.learners[0].facts()["lr"], "curve": list(map(asdict, self.curve))}
        state = {"progress": np.frombuffer(json.dumps(progress).encode(), np.uint8)}
        return state | prefixed("best", self.best) | self._members(resumable=True)

    def step(self) -> Report:
        began = time.perf_counter() - self.bench.memo.pop("sweep seconds", 0.0)
        losses = [learner.fit_epoch(len(self.curve)) for learner in self.learners]
        scores = [
            learner.predict(examples.clips) if len(examples) else np.empty(0)
            for learner, examples in zip(self.learners, self.held_out, strict=True)
        ]
        known_losses = [loss for loss in losses if loss is not None]
        if not np.isfinite(np.concatenate([known_losses, *scores])).all():
            raise FloatingPointError(
                f"the loss or the scores became NaN or infinite in epoch {len(self.curve) + 1}"
            )
        train_loss = float(np.mean(known_losses)) if known_losses else None
        epoch = replace(
            self._judge([fold[None] for fold in scores])[0],
            train_loss=train_loss,
            seconds=time.perf_counter() - began,
        )
        finished = self._is_last(epoch)
        if len(self.held_out[0]):
            improved = all(epoch.merit > earlier.merit for earlier in self.curve)
        else:
            improved = finished
        self.curve.append(epoch)
        if improved and epoch.score >= self.task.bar:
            self.best = self._members()
        return Report(
            "complete" if finished else "running",
            epoch,
            self.learners[0].facts(),
            weights=self.best if finished and self.best else None,
            screened=self.screened,
        )

    def _judge(self, scores: list[Array]) -> list[Epoch]:
        """One verdict per row of each inner fold's scores."""
        pairs = zip(self.held_out, scores, strict=True)
        values, losses = zip(*(self._objective(*pair) for pair in pairs), strict=True)
        rows = zip(np.transpose(values).tolist(), np.mean(losses, 0).tolist(), strict=True)
        return [Epoch(len(self.curve) + 1, inner, loss, time=time.time()) for inner, loss in rows]

    def _objective(self, examples: Examples, scores: Array) -> tuple[Array, Array]:
        """The figure to maximise, and the loss."""
        if not len(examples):
            return np.zeros(1), np.zeros(1)
        if self.task.objective == "error":
            return -scores.mean(1), scores.mean(1)
        targets = examples.targets
        loss = log_loss(targets, scores)
        if self.task.model.framewise:
            return auc(targets, scores), loss
        if self.task.objective == "accuracy":
            return np.mean((scores >= 0.5) == examples.labels, 1), loss
        labels = by_patient(examples.labels, examples.patients)
        return auc(labels, by_patient(scores, examples.patients, self.task.aggregate)), loss

    def _is_last(self, epoch: Epoch) -> bool:
        if epoch.number >= (self.task.stop_after or self.task.model.epochs):
            return True
        patience = self.task.model.recipe.patience
        lowest = min([*self.curve, epoch], key=lambda earlier: earlier.dev_loss)
        return patience is not None and epoch.number - lowest.number >= patience

    def _screen(self) -> dict[int, Epoch]:
        from trainables.screening import screen_columns

        scores = [
            screen_columns(
                self.task.model,
                self.view.training(k, self.task.augment),
                self.held_out[k].clips,
                self.task.screen,
            )
            for k in self.inner
        ]
        epochs = zip(self.task.screen, self._judge(scores), strict=True)
        return dict(sorted(epochs, key=lambda item: item[1].merit, reverse=True))

    def _members(self, resumable: bool = False) -> State:
        state: State = {}
        for k, learner in enumerate(self.learners):
            state |= prefixed(f"member{k}", learner.state(resumable))
        return state

    def _seed(self, inner: int) -> int:
        """The same for every configuration, so that they differ by their settings and not luck."""
        return int(np.random.SeedSequence([*self.task.seed, inner]).generate_state(1)[0])
