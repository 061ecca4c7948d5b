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

_CHECKPOINT_BYTES_PER_PARAMETER = 16
"""Four float32 values: a weight, its copy from the best epoch, and the optimiser's two moments."""


class InnerModels:
    """The models of one job, one per inner fold, which advance an epoch at a time.

    `view` has the clips that the job may see, with their labels and features. A learner is the
    object that trains one model. All are built alike, so the first one's size, learning rate and
    count of steps stand for all. Call `begin`, and then `step` until the job is complete.
    """

    def __init__(self, spec: TrainingSpec, view: DevelopmentView, context: TrialContext) -> None:
        self.spec = spec
        self.view = view
        self.context = context
        self.inner_folds = range(view.rows.inner_folds)
        self.held_out = [view.held_out(inner) for inner in self.inner_folds]
        self.is_scored = [view.is_read(inner) for inner in self.inner_folds]
        """For each inner fold: whether each held-out clip is of the candidate's kind of sound."""
        self.curve: list[Epoch] = []
        self.best: State = {}
        """The weights of the epoch that is kept, if that epoch can win."""
        self.scores: State = {}
        """Under `epoch<n>`: that epoch's held-out scores, inner fold after inner fold."""
        self.screened = self._screen() if spec.screen else {}
        """In a batched forward search: what adding each feature column scored, best first."""
        columns = spec.model.columns
        if self.screened:
            best_column = next(iter(self.screened))
            columns = (*columns, best_column)
        model = replace(spec.model, columns=columns)
        self.learners = [make_learner(model, context) for _ in self.inner_folds]

    def begin(self, checkpoint: State | None = None) -> None:
        """Set up every learner for training, from a checkpoint if there is one."""
        if checkpoint:
            progress = json.loads(checkpoint["progress"].tobytes())
            # A learner that finds a rate here does not sweep for one again.
            self.context.shared["lr"] = progress["lr"]
            self.curve = [Epoch(**epoch) for epoch in progress["curve"]]
            self.best = section("best", checkpoint)
            self.scores = section("scores", checkpoint)
        for inner, learner in enumerate(self.learners):
            learner.begin(self.view.training(inner, self.spec.augment), self._seed(inner))
            if checkpoint:
                learner.load(section(f"member{inner}", checkpoint))

    @property
    def checkpoint_bytes(self) -> float:
        """About how large a checkpoint is."""
        parameters = self.learners[0].facts().get("parameters", 0)
        return _CHECKPOINT_BYTES_PER_PARAMETER * len(self.learners) * parameters

    def checkpoint(self) -> State:
        """Return the state from which `begin` can resume. Only networks have checkpoints."""
        progress = {"lr": self.learners[0].facts()["lr"], "curve": list(map(asdict, self.curve))}
        # A state holds only arrays, so the JSON is stored as an array of its bytes.
        state = {"progress": np.frombuffer(json.dumps(progress).encode(), np.uint8)}
        state |= prefixed("scores", self.scores)
        return state | prefixed("best", self.best) | self._members(resumable=True)

    @property
    def most_threads(self) -> int:
        """How many of the models can train at once."""
        return len(self.learners) if self.learners[0].thread_safe else 1

    def step(self, threads: int = 1) -> StepResult:
        """Train every model for one epoch, `threads` at once, and score each on its held-out fold.

        The result has the weights and the held-out scores only if this was the last epoch.
        """
        # A sweep of the learning rate runs in `begin`, and its time counts towards the first epoch.
        began = time.perf_counter() - self.context.shared.pop("sweep seconds", 0.0)
        train_loss, scores = self._train_and_score_all(threads)
        # `_judge` takes the scores of several candidates, and here there is one.
        (judged,) = self._judge([fold_scores[np.newaxis] for fold_scores in scores])
        steps_before = self.curve[-1].steps if self.curve else 0
        epoch = replace(
            judged,
            train_loss=train_loss,
            seconds=time.perf_counter() - began,
            steps=self.learners[0].steps + steps_before,
        )
        finished = self._is_last(epoch)
        keeps_best_epoch = self.spec.model.recipe.keep_epoch == "best"
        # With no clips held out, there is nothing to choose by, so the last epoch is kept.
        if self._holds_out_clips and keeps_best_epoch:
            is_kept = all(epoch.rank_key > earlier.rank_key for earlier in self.curve)
        else:
            is_kept = finished
        self.curve.append(epoch)
        # Cross-fitting chooses the epoch again, so it needs each epoch that could have been kept.
        if self.spec.keep_scores and (finished or keeps_best_epoch):
            self.scores[f"epoch{epoch.number}"] = np.concatenate(scores).astype(np.float32)
        if is_kept and epoch.score >= self.spec.score_to_beat:
            self.best = self._members()
        # Every fact that any learner has is reported, with the value of the first that has it.
        facts = dict(ChainMap(*(learner.facts() for learner in self.learners)))
        return StepResult(
            status="complete" if finished else "running",
            epoch=epoch,
            facts=facts,
            weights=self.best if finished and self.best else None,
            screened=self.screened,
            held_out=self.scores if finished else {},
        )

    @property
    def _holds_out_clips(self) -> bool:
        """Whether any clips are held out. If none is, there is only one inner fold."""
        return len(self.held_out[0]) > 0

    def _train_and_score_all(self, threads: int) -> tuple[float | None, list[Array]]:
        """Train for an epoch. Return the mean loss, if any, and each fold's held-out scores.

        A clip of another kind of sound than the candidate's has the score NaN.
        """
        with ThreadPoolExecutor(threads) as pool:
            if threads > 1:
                outcomes = list(pool.map(self._train_and_score, self.inner_folds))
            else:
                outcomes = [self._train_and_score(inner) for inner in self.inner_folds]
        losses = [loss for loss, _ in outcomes if loss is not None]
        scores = [fold_scores for _, fold_scores in outcomes]
        if not np.isfinite(np.concatenate([losses, *scores])).all():
            raise FloatingPointError(
                f"the loss or the scores became NaN or infinite in epoch {len(self.curve) + 1}"
            )
        # The NaNs for clips of other kinds of sound are put in only now, after that check.
        scores = list(map(among_all, scores, self.is_scored))
        mean_loss = float(np.mean(losses)) if losses else None
        return mean_loss, scores

    def _train_and_score(self, inner: int) -> tuple[float | None, Array]:
        """Train one model for an epoch. Return its loss, if any, and its held-out scores."""
        learner = self.learners[inner]
        clips = self._clips_to_score(inner)
        loss = learner.fit_epoch(len(self.curve))  # A learner counts epochs from 0.
        scores = learner.predict(clips) if clips else np.empty(0)
        return loss, scores

    def _clips_to_score(self, inner: int) -> list[Array]:
        return list(compress(self.held_out[inner].clips, self.is_scored[inner]))

    def _judge(self, scores: list[Array]) -> list[Epoch]:
        """Return an `Epoch` with the objectives and the mean loss of each candidate.

        `scores` has an array of candidates x held-out clips for each inner fold. In a screen, each
        added column is a candidate. Otherwise the job's model is the only one.
        """
        objectives_by_fold: list[Array] = []
        losses_by_fold: list[Array] = []
        for examples, fold_scores in zip(self.held_out, scores, strict=True):
            objectives, losses = self._objective(examples, fold_scores)
            objectives_by_fold.append(objectives)
            losses_by_fold.append(losses)
        objectives_by_candidate = np.transpose(objectives_by_fold).tolist()
        mean_losses = np.mean(losses_by_fold, axis=0).tolist()
        number = len(self.curve) + 1  # An `Epoch` is counted from 1, and is not yet on the curve.
        return [
            Epoch(number, inner_scores, dev_loss, time=time.time())
            for inner_scores, dev_loss in zip(objectives_by_candidate, mean_losses, strict=True)
        ]

    def _objective(self, examples: Examples, scores: Array) -> tuple[Array, Array]:
        """Return each candidate's objective and loss. A job with nothing held out gets 0s."""
        if len(examples) == 0:
            return np.zeros(1), np.zeros(1)
        return self.spec.objective(examples, scores)

    def _is_last(self, epoch: Epoch) -> bool:
        """Return whether the job has had all its epochs, or its loss has stopped falling.

        The latter needs `train.patience`: that many epochs without a new lowest held-out loss.
        """
        if epoch.number >= (self.spec.stop_after or self.spec.model.epochs):
            return True
        patience = self.spec.model.recipe.patience
        lowest = min([*self.curve, epoch], key=lambda earlier: earlier.dev_loss)
        return patience is not None and epoch.number - lowest.number >= patience

    def _screen(self) -> dict[int, Epoch]:
        """Return what the model scores with each column of `spec.screen` added, best first."""
        from trainables.learners.forward_step import score_added_columns

        # For each inner fold, this is an array of added columns x held-out clips.
        scores = [
            score_added_columns(
                self.spec.model,
                self.view.training(inner, self.spec.augment),
                self.held_out[inner].clips,
                self.spec.screen,
            )
            for inner in self.inner_folds
        ]
        # As in an epoch, a clip of another kind of sound than the candidate's gets the score NaN.
        scores = [
            np.where(self.is_scored[inner], scores[inner], np.nan) for inner in self.inner_folds
        ]
        epochs = zip(self.spec.screen, self._judge(scores), strict=True)
        return dict(sorted(epochs, key=lambda item: item[1].rank_key, reverse=True))

    def _members(self, resumable: bool = False) -> State:
        """Return the states of all the learners as one, that of inner fold k under `member<k>`.

        With `resumable`, they include what further training needs, such as the optimiser's state.
        """
        state: State = {}
        for inner, learner in enumerate(self.learners):
            state |= prefixed(f"member{inner}", learner.state(resumable))
        return state

    def _seed(self, inner: int) -> int:
        """Return an inner fold's seed.

        All configurations share it, so that they differ by their settings and not by luck.
        """
        return int(np.random.SeedSequence([*self.spec.seed, inner]).generate_state(1)[0])
