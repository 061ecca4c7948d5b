"""Trains a network an epoch at a time, and scores with it."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from trainables.batches.batching import random_batches, send
from trainables.batches.feeding import Feeder
from trainables.batches.scaling import Scaler
from trainables.batches.specaugment import specaugment
from trainables.devices import has_bfloat16
from trainables.examples import (
    Array,
    Clips,
    Examples,
    State,
    class_weights,
    lengths_of,
    prefixed,
    section,
    unpack,
)
from trainables.learners.identity_losses import IDENTITY_LOSSES
from trainables.learners.interface import ModelSpec, TrialContext
from trainables.learners.sweep import sweep
from trainables.network import Network, PlainModule
from trainables.torch_state import (
    load_module,
    load_optimizer,
    make_optimizer,
    module_state,
    optimizer_state,
)


class NetworkLearner:
    """Trains a network that gives each clip one score.

    It implements `interface.Learner`, which describes the public methods that have no docstring
    here.
    """

    adapter: type[PlainModule] = PlainModule
    """The class that wraps a user's module if it is not a `Network`."""
    time_warp = True
    """Whether SpecAugment may move frames in time."""
    auxiliary: nn.Module
    """A module that is trained beside the network but is not part of it; see `make_auxiliary`."""
    optimizer: torch.optim.Optimizer

    def __init__(self, spec: ModelSpec, context: TrialContext) -> None:
        self.spec = spec
        self.recipe = spec.recipe
        self.context = context
        self.device = torch.device(context.device)

    def begin(self, training: Examples, seed: int) -> None:
        # `examples` always holds the whole clips. `training` holds what the current epoch trains
        # on, which may be crops of them.
        self.examples = training
        self.training = training
        self.seed = seed
        self.patients = np.unique(training.patients)
        # A clip's loss is multiplied by its class's weight and by its entry in `clip_weights`.
        self.class_weights = np.ones(2)
        if self.recipe.weighted:
            self.class_weights = class_weights(training.targets, training.shares)
        self.clip_weights = training.weights
        if training.shares is not None:
            # The exams of a visit share its weight, which makes the mean weight less than 1.
            # Dividing restores it, so that the loss keeps its usual size.
            self.clip_weights = self.clip_weights / training.shares.mean()
        # Only networks that need all clips to have one length are built from this number.
        self.frames = len(training.clips[0])
        # Pre-trained weights only make sense under the scaling that they were trained with.
        inherited = section("scaler", self.context.initial or {})
        if inherited:
            self.scaler = Scaler(**inherited)
        else:
            self.scaler = Scaler.fit(training.clips, self.recipe.scale, self.spec.columns)
        # The trial's first learner sweeps, and the others reuse its rate. The search adds the
        # sweep's seconds to those of the first epoch.
        if self.recipe.lr == "sweep" and "lr" not in self.context.shared:
            began = time.perf_counter()
            self.context.shared["lr"] = self._sweep()
            self.context.shared["sweep seconds"] = time.perf_counter() - began
        self.lr = float(self.context.shared.get("lr", self.recipe.lr))
        self._initialise()

    def fit_epoch(self, epoch: int) -> float:
        # Stage 0 is the initialisation, so the epochs are the stages from 1 on.
        rng = self._reseed(epoch + 1)
        self.training = self.epoch_examples(rng)
        batches = random_batches(len(self.training), self.recipe.batch_size, rng)
        self.steps = len(batches)
        losses = []
        for index, rows in enumerate(batches):
            # The share of training done is taken at the middle of the step, so that a schedule
            # gives neither the first step nor the last a rate of 0.
            done = (epoch + (index + 0.5) / len(batches)) / self.recipe.epochs
            lr = self.lr * self.recipe.rate_factor(done)
            losses.append(self.step(rows, lr, done, rng))
        # `item` waits for the device, so it is called once an epoch and not at every step.
        return torch.stack(losses).mean().item()

    def epoch_examples(self, rng: np.random.Generator) -> Examples:
        """Return the examples for one epoch: the clips, or a new random crop of each."""
        size = self.recipe.random_crop
        if size is None:
            return self.examples
        clips = self.examples.clips
        last_starts = np.maximum(lengths_of(clips) - size, 0)
        # The upper bound is exclusive. A clip that is shorter than a crop is taken whole.
        starts = rng.integers(last_starts + 1)
        crops = [clip[start : start + size] for clip, start in zip(clips, starts, strict=True)]
        return replace(self.examples, clips=crops)

    @property
    def thread_safe(self) -> bool:
        # Threads share torch's global generator, so a network must have its own. That vouches for
        # the network alone, and not for the module that computes an identity loss.
        return self.network.own_generator is not None and self.recipe.identity_loss == "none"

    def step(self, rows: Array, lr: float, done: float, rng: np.random.Generator) -> Tensor:
        """Take one optimiser step on these `rows` of `self.training`, and return the loss.

        `done` is the share of training that has passed.
        """
        if not self.network.training:
            self.network.train()
        self.optimizer.param_groups[0]["lr"] = lr
        self.optimizer.zero_grad()
        with _without_denormals():
            with self._precision():
                loss = self.loss(rows, done, rng)
            loss.backward()
            self.optimizer.step()
        return loss.detach()

    def loss(self, rows: Array, done: float, rng: np.random.Generator) -> Tensor:
        """Return a batch's weighted cross-entropy plus any identity loss."""
        clips = [self.training.clips[row] for row in rows]
        augment = None
        if self.spec.specaugment:
            augment = partial(specaugment, rng=rng, warp=self.time_warp)
        seen_again = self.training is self.examples  # Crops are drawn anew in each epoch.
        embeddings, order = self.feeder.embed(self.feeder.prepare(clips, augment, seen_again))
        # The feeder may reorder the clips, so the labels and weights are taken in its `order`.
        batch = self.training.take(rows[order])
        classes = batch.targets
        # The patients are renumbered from 0, as the classes of an identity loss's classifier.
        patients = np.searchsorted(self.patients, batch.patients)
        # Without sites or shares, every clip has the weight 1. That is always so for a detector's
        # crops, whose rows do not match those of `self.clip_weights`.
        is_weighted = batch.sites is not None or batch.shares is not None
        clip_weights = self.clip_weights[rows[order]] if is_weighted else 1.0
        labels = self._send(classes)
        weights = self._send((self.class_weights[classes] * clip_weights).astype(np.float32))
        logits = self.network.head(embeddings).squeeze(-1)
        loss = nn.functional.binary_cross_entropy_with_logits(logits, labels.float(), weights)
        identity_loss: Tensor = self.auxiliary(embeddings, labels, self._send(patients), done)
        return loss + self.recipe.identity_weight * identity_loss

    def predict(self, clips: Clips) -> Array:
        scores = np.empty(len(clips))
        for positions, batch_scores in self.batch_scores(clips, self.recipe.batch_size):
            scores[positions] = batch_scores
        return scores

    @torch.no_grad()
    def batch_scores(self, clips: Clips, size: int) -> list[tuple[Array, Array]]:
        """Score the clips in batches of `size`, always in full precision.

        For each batch, return the positions of its clips in `clips`, and their scores in that
        order. A detector gives a score for each frame, one clip after another.
        """
        self.network.eval()
        # Clips of similar length share a batch, so that little of it is padding.
        by_length = np.argsort(lengths_of(clips), kind="stable")
        logits = []
        positions = []
        for rows in np.split(by_length, range(size, len(clips), size)):
            batch = [clips[row] for row in rows]
            embeddings, order = self.feeder.embed(self.feeder.prepare(batch))
            logits.append(self.network.head(embeddings).squeeze(-1))
            positions.append(rows[order])
        # All logits leave the device in one copy. In float32, the sigmoid would round large logits
        # to a tie at 1.
        scores = torch.cat(logits).cpu().double().sigmoid().numpy()
        scores_per_batch = np.array([len(batch_logits) for batch_logits in logits])
        return list(zip(positions, unpack(scores, scores_per_batch), strict=True))

    @torch.no_grad()
    def embed(self, clips: Clips) -> Array:
        self.network.eval()
        embeddings = []
        # Each clip is run alone, so the embeddings keep the order of the clips.
        for clip in clips:
            embedding, _ = self.feeder.embed(self.feeder.prepare([clip]))
            embeddings.append(embedding)
        return torch.cat(embeddings).cpu().numpy()

    def facts(self) -> dict[str, float]:
        parameters = sum(parameter.numel() for parameter in self.network.parameters())
        return {"parameters": parameters, "lr": self.lr}

    def state(self, resumable: bool = False) -> State:
        state = prefixed("network", module_state(self.network))
        state |= prefixed("scaler", self.scaler.state())
        state["frames"] = np.array([self.frames])
        if resumable:
            state |= prefixed("auxiliary", module_state(self.auxiliary))
            state |= prefixed("optimizer", optimizer_state(self.optimizer))
        return state

    def load(self, state: State) -> None:
        is_resuming = hasattr(self, "optimizer")  # Only `begin` makes an optimiser.
        if is_resuming:
            load_module(self.auxiliary, section("auxiliary", state))
            load_optimizer(self.optimizer, section("optimizer", state))
        else:
            self.scaler = Scaler(**section("scaler", state))
            self.frames = int(state["frames"][0])
            self.network = self._build()
        load_module(self.network, section("network", state))
        # A feeder picks its cache by the frozen weights, so it is made after they are loaded.
        self.feeder = Feeder(self.network, self.scaler, self.device, self.context.shared)

    def make_auxiliary(self) -> nn.Module:
        """Return the module that is trained beside the network and then discarded.

        Here it computes the recipe's identity loss, which is zero if that is `none`.
        """
        layers = self.network.linear_layers()
        # The embedding's width is what the head's first layer takes. A user's adapted module has no
        # such layer, and its embedding is its one logit.
        width = 1
        if layers:
            _, first_layer = layers[0]
            width = first_layer.in_features
        return IDENTITY_LOSSES[self.recipe.identity_loss](width, len(self.patients))

    def _build(self) -> Network:
        """Return an untrained network on this learner's device."""
        module = self.spec.build(self.scaler.width, self.frames)
        if not isinstance(module, Network):
            return self.adapter(module).to(self.device)
        # Convolution and pooling are about twice as fast on a CPU in this layout. A user's plain
        # module, above, keeps the layout that it was written for.
        return module.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _initialise(self) -> None:
        """Build a fresh network, with any initial weights, and all that training it needs."""
        self._reseed(0)
        self.network = self._build().train()
        if self.context.initial:
            initial = section("network", self.context.initial)
            # The layers that have no initial weights keep their random ones.
            load_module(self.network, self._without_classifier(initial), partial=True)
        self.auxiliary = self.make_auxiliary().to(self.device)
        self.feeder = Feeder(self.network, self.scaler, self.device, self.context.shared)
        parameters = chain(self.network.parameters(), self.auxiliary.parameters())
        trainable = [parameter for parameter in parameters if parameter.requires_grad]
        self.optimizer = make_optimizer(trainable, self.recipe)

    def _without_classifier(self, weights: State) -> State:
        """Return the weights without those of the head's last linear layer.

        That layer classified the task of the pre-training, so it starts afresh, as in Frost (2023,
        section 6.2).
        """
        layers = self.network.linear_layers()
        if not layers:
            return weights
        classifier_name, _ = layers[-1]
        prefix = f"{classifier_name}."
        return {name: value for name, value in weights.items() if not name.startswith(prefix)}

    def _sweep(self) -> float:
        """Return the learning rate that a sweep finds, on a network that is then discarded."""
        self._initialise()
        rng = self._reseed(0)  # The sweep draws its batches from the generator of stage 0.
        self.training = self.epoch_examples(rng)
        batches = self._endless_batches(rng)

        def step_at(rate: float) -> float:
            # A sweep counts as the very start of training, when the share done is 0.
            return self.step(next(batches), rate, 0.0, rng).item()

        return sweep(step_at, self.recipe.sweep_max, self.recipe.sweep_steps)

    def _endless_batches(self, rng: np.random.Generator) -> Iterator[Array]:
        while True:
            yield from random_batches(len(self.training), self.recipe.batch_size, rng)

    def _reseed(self, stage: int) -> np.random.Generator:
        """Seed torch for a stage of training, and return a NumPy generator for that stage.

        Stage 0 is the initialisation and the sweep, and each epoch is a later stage. Since each has
        its own seed, an epoch runs the same after a restart, or in a process that ran other trials
        before.
        """
        rng = np.random.default_rng([self.seed, stage])
        seed = int(rng.integers(2**62))
        torch.manual_seed(seed)
        # The first call comes before there is a network.
        if hasattr(self, "network") and self.network.own_generator:
            self.network.own_generator.manual_seed(seed)
        return rng

    def _precision(self) -> AbstractContextManager[object]:
        """Return a context that computes in bfloat16, if the recipe asks and the device can.

        Unlike float16, bfloat16 has the range of float32, so the loss needs no scaling up.
        """
        if self.recipe.precision == "bfloat16" and has_bfloat16(self.device.type):
            return torch.autocast(self.device.type, torch.bfloat16)
        return nullcontext()

    def _send(self, values: Array) -> Tensor:
        return send(torch.from_numpy(values), self.device)


@contextmanager
def _without_denormals() -> Iterator[None]:
    """Within the block, treat denormal numbers (in float32, those below about 1e-38) as zero.

    Gradients that fade over time steps reach such numbers, on which CPUs are very slow.
    """
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
