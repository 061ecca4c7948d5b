"""Small networks, ready to train."""

import torch

from tests.helpers import random_examples
from trainables.catalogue import import_class
from trainables.examples import prefixed
from trainables.learners.factory import make_learner
from trainables.learners.interface import ModelSpec, TrialContext
from trainables.recipe import Recipe

CPU = torch.device("cpu")


SMALL = {
    "bilstm": {"width": 8, "layers": 2},
    "bilstm_attention": {"width": 8},
    "transformer": {"width": 16, "layers": 2, "positions": "learned", "max_positions": 8},
    "tcn": {"width": 4, "depth": 2, "stride": 2},
    "whisper": {"blocks": 1},
    "cnn": {"channels": 1, "depth": 2},
    "resnet": {"weights": "random", "freeze": "all_but_last"},
    "ast": {"length": 32},
    "wav2vec2": {},
    "mfcc_logistic": {},
    "mfcc_cnn": {"channels": 3, "layers": 1},
    "sonograph_cnn": {},
    "ssl_transformer": {"width": 16, "heads": 2, "layers": 1, "downstream": 8},
}


SHAPES = {"ast": (128, (1, 40)), "wav2vec2": (1, (100, 17000)), "whisper": (64, (1, 20))}


SHAPES |= dict.fromkeys(["mfcc_logistic", "mfcc_cnn", "sonograph_cnn"], (6, (8, 9)))


def learner_of(name, published=None, device="cpu", params=None, **recipe):
    params, initial = SMALL[name] | (params or {}), None
    sources = {"ast": {"length": 32, "positions": "cut"}, "wav2vec2": {}, "whisper": {"blocks": 1}}
    if (source := sources.get(name)) is not None:
        params["blueprint"], state = import_class(name).published(
            **source, weights=str(published / name)
        )
        initial = prefixed("network", state)
    spec = ModelSpec(name, params, Recipe(**{"lr": 1e-3, "batch_size": 4} | recipe))
    examples = random_examples(9, *SHAPES.get(name, ()))
    learner = make_learner(spec, TrialContext(device, initial))
    learner.begin(examples, 0)
    return learner, examples


def assert_same_gradients(ours, theirs):
    for mine, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(mine.grad, other.grad, atol=1e-5, rtol=1e-4)
