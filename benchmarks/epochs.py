"""One training epoch over 1,024 clips of 128 bins, with the lengths of Frost Table 4.3."""

import math
from functools import partial
from itertools import count

import numpy as np
import torch

from benchmarks.harness import FROST, race
from benchmarks.plain_networks import PackedBiLSTM, PaddedBiLSTM, PaddedTransformer, train_epoch
from trainables.examples import Examples
from trainables.learners.factory import make_learner
from trainables.learners.interface import ModelSpec
from trainables.recipe import Recipe


def bilstm_epoch(scratch):
    spec = ModelSpec("bilstm", {"width": 64}, Recipe(lr=1e-3, batch_size=128, optimizer="rmsprop"))
    layers = [(128, 512), (64, 256), (64, 256)]
    models = PaddedBiLSTM(128, 1, 64), PackedBiLSTM(128, 1, 64)
    return _race(spec, models, torch.optim.RMSprop, layers, attentions=0)


def transformer_epoch(scratch):
    spec = ModelSpec("transformer", {"layers": 4, "width": 128}, Recipe(lr=1e-4, batch_size=64))
    # The last layer needs keys and values of every frame, but the rest for one token only.
    layers = [(128, 128), *[(128, 384), (128, 128), (128, 256), (256, 128)] * 3, (128, 256)]
    models = PaddedTransformer(128, 4, 128), PaddedTransformer(128, 4, 128)
    return _race(spec, models, torch.optim.Adam, layers, attentions=3)


def examples():
    rng = np.random.default_rng(0)
    seconds = FROST["seconds"] * np.exp(FROST["spread"] * rng.normal(size=1024).clip(-3, 3))
    clips = [
        rng.uniform(-1, 1, (1 + int(s * 44100 / 512), 128)).astype(np.float32) for s in seconds
    ]
    return Examples(clips, rng.integers(2, size=1024), np.arange(1024))


def _race(spec, models, optimizer_class, layers, attentions):
    """The baseline is the faster of one model on bucketed batches, and another on random ones."""
    torch.set_num_threads(1)
    data = examples()
    learner = make_learner(spec)
    epoch = count()
    learner.begin(data, 0)
    tensors = list(map(torch.tensor, data.clips))
    labels = torch.tensor(data.labels).float()
    size = spec.recipe.batch_size
    bucketed, unbucketed = (
        partial(
            train_epoch, m, optimizer_class(m.parameters(), spec.recipe.lr), tensors, labels, size
        )
        for m in models
    )
    times = race(
        bucketed,
        lambda: learner.fit_epoch(next(epoch)),
        rounds=3,
        unbucketed=partial(unbucketed, bucketed=False),
        products=partial(_products, list(map(len, tensors)), size, layers, attentions),
    )
    times["baseline_s"] = min(times["baseline_s"], times["unbucketed_s"])
    return times | {
        f"{side}_over_products": times[f"{side}_s"] / times["products_s"]
        for side in ("baseline", "ours")
    }


def _products(lengths, batch_size, layers, attentions):
    """Do an epoch's matrix products alone, forwards and backwards, with no padding."""
    values = torch.ones(sum(sorted(lengths)[-batch_size:]) * 512)

    def matrix(*shape):
        return values[: math.prod(shape)].view(shape)

    for start in range(0, len(lengths), batch_size):
        frames = sum(lengths[start : start + batch_size])
        for depth, (before, after) in enumerate(layers):
            given = matrix(frames, before)
            gradient = matrix(frames, after)
            given @ matrix(before, after), given.T @ gradient
            if depth:
                gradient @ matrix(after, before)
    for length in lengths:
        heads = matrix(4 * attentions, length, 32)
        weights = matrix(4 * attentions, length, length)
        for _ in range(2 if attentions else 0):
            heads @ heads.mT, weights @ heads, weights @ heads
