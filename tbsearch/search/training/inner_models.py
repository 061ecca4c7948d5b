"""One model per inner fold, trained in step. Searching, pre-training and refitting all use it."""

import json
import time
from collections import ChainMap
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from itertools import compress

import numpy as np

from tbsearch.protocol.development import DevelopmentView, among_all
from tbsearch.protocol.trials import Epoch
from tbsearch.search.training.jobs import StepResult, TrainingSpec
from trainables.examples import Array, Examples, State, prefixed, section
from trainables.learners.factory import make_learner
from trainables.learners.interface import TrialContext


class InnerModels:
    """The models of one job, one per inner fold, which advance an epoch at a time."""

    def __init__(self, spec: TrainingSpec, view: DevelopmentView, context: TrialContext) -> None:
        self.spec = spec
        self.view = view
        self.context = context
        self.inner = range(view.rows.inner_folds)
        self.held_out = [view.held_out(k) for k in self.inner]
        self.heard = [view.heard(k) for k in self.inner]
        self.curve: list[Epoch] = []
        self.best: State = {}
        self.scores: State = {}
        """Each epoch's held-out scores, inner fold after inner fold."""
        self.screened = self._screen() if spec.screen else {}
        added = tuple(self.screened)[:1]
        model = replace(spec.model, columns=spec.model.columns + added)
        self.learners = [make_learner(model, context) for _ in self.inner]

    def begin(self, checkpoint: State | None = None) -> None:
        """Set up every learner for training, from a checkpoint if there is one."""
        if checkpoint:
            progress = json.loads(checkpoint["progress"].tobytes())
            self.context.shared["lr"] = progress["lr"]
            self.curve = [Epoch(**epoch) for epoch in progress["curve"]]
            self.best = section("best", checkpoint)
            self.scores = section("scores", checkpoint)
        for k, learner in enumerate(self.learners):
            learner.begin(self.view.training(k, self.spec.augment), self._seed(k))
            if checkpoint:
                learner.load(section(f"member{k}", checkpoint))

    @property
    def checkpoint_bytes(self) -> float:
        """About how large a checkpoint is: the weights, their best copy and two moments of each."""
        return 16 * len(self.learners) * self.learners[0].facts().get("parameters", 0)

    def checkpoint(self) -> State:
        """Return the state from which `begin` can resume."""
        progress = {"lr": self.learners[0].facts()["lr"], "curve": list(map(asdict, self.curve))}
        state = {"progress": np.frombuffer(json.dumps(progress).encode(), np.uint8)}
        state |= prefixed("scores", self.scores)
        return state | prefixed("best", self.best) | self._members(resumable=True)

    @property
    def most_threads(self) -> int:
        """How many of the models can train at once."""
        return len(self.learners) if self.learners[0].thread_safe else 1

    def step(self, threads: int = 1) -> StepResult:
        """Train every model for one epoch, and score each on its held-out fold."""
        began = time.perf_counter() - self.context.shared.pop("sweep seconds", 0.0)
        with ThreadPoolExecutor(threads) as pool:
            outcomes = list((pool.map if threads > 1 else map)(self._train_and_score, self.inner))
        losses = [loss for loss, _ in outcomes]
        scores = [own for _, own in outcomes]
        known_losses = [loss for loss in losses if loss is not None]
        if not np.isfinite(np.concatenate([known_losses, *scores])).all():
            raise FloatingPointError(
                f"the loss or the scores became NaN or infinite in epoch {len(self.curve) + 1}"
            )
        scores = list(map(among_all, scores, self.heard))
        train_loss = float(np.mean(known_losses)) if known_losses else None
        epoch = replace(
            self._judge([fold[None] for fold in scores])[0],
            train_loss=train_loss,
            seconds=time.perf_counter() - began,
            steps=self.learners[0].steps + (self.curve[-1].steps if self.curve else 0),
        )
        finished = self._is_last(epoch)
        if len(self.held_out[0]) and self.spec.model.recipe.keep_epoch == "best":
            improved = all(epoch.rank_key > earlier.rank_key for earlier in self.curve)
        else:
            improved = finished
        self.curve.append(epoch)
        if self.spec.keep_scores and (finished or self.spec.model.recipe.keep_epoch == "best"):
            self.scores[f"epoch{epoch.number}"] = np.concatenate(scores).astype(np.float32)
        if improved and epoch.score >= self.spec.score_to_beat:
            self.best = self._members()
        return StepResult(
            "complete" if finished else "running",
            epoch,
            dict(ChainMap(*(learner.facts() for learner in self.learners))),
            weights=self.best if finished and self.best else None,
            screened=self.screened,
            held_out=self.scores if finished else {},
        )

    def _train_and_score(self, inner: int) -> tuple[float | None, Array]:
        learner = self.learners[inner]
        clips = self._clips_to_score(inner)
        loss = learner.fit_epoch(len(self.curve))
        return loss, learner.predict(clips) if clips else np.empty(0)

    def _clips_to_score(self, inner: int) -> list[Array]:
        return list(compress(self.held_out[inner].clips, self.heard[inner]))

    def _judge(self, scores: list[Array]) -> list[Epoch]:
        """Return one `Epoch` per candidate, from each inner fold's scores with a row for each."""
        pairs = zip(self.held_out, scores, strict=True)
        values, losses = zip(*(self._objective(*pair) for pair in pairs), strict=True)
        rows = zip(np.transpose(values).tolist(), np.mean(losses, 0).tolist(), strict=True)
        return [Epoch(len(self.curve) + 1, inner, loss, time=time.time()) for inner, loss in rows]

    def _objective(self, examples: Examples, scores: Array) -> tuple[Array, Array]:
        """Return the objective and the loss. A refit has nothing held out, and gets 0 for both."""
        return (
            self.spec.objective(examples, scores) if len(examples) else (np.zeros(1), np.zeros(1))
        )

    def _is_last(self, epoch: Epoch) -> bool:
        if epoch.number >= (self.spec.stop_after or self.spec.model.epochs):
            return True
        patience = self.spec.model.recipe.patience
        lowest = min([*self.curve, epoch], key=lambda earlier: earlier.dev_loss)
        return patience is not None and epoch.number - lowest.number >= patience

    def _screen(self) -> dict[int, Epoch]:
        """Return the score of adding each column of `spec.screen`, best first."""
        from trainables.learners.forward_step import score_added_columns

        scores = [
            score_added_columns(
                self.spec.model,
                self.view.training(k, self.spec.augment),
                self.held_out[k].clips,
                self.spec.screen,
            )
            for k in self.inner
        ]
        scores = [np.where(self.heard[k], scores[k], np.nan) for k in self.inner]
        epochs = zip(self.spec.screen, self._judge(scores), strict=True)
        return dict(sorted(epochs, key=lambda item: item[1].rank_key, reverse=True))

    def _members(self, resumable: bool = False) -> State:
        state: State = {}
        for k, learner in enumerate(self.learners):
            state |= prefixed(f"member{k}", learner.state(resumable))
        return state

    def _seed(self, inner: int) -> int:
        """Return an inner fold's seed.

        All configurations share it, so that they differ by their settings and not by luck.
        """
        return int(np.random.SeedSequence([*self.spec.seed, inner]).generate_state(1)[0])
