"""Model names, and the classes and parameters behind them."""

import importlib
import inspect
import sys
from collections.abc import Iterable
from functools import cache
from typing import Any

SHIPPED = {
    "logistic": "trainables.estimators.elastic_net:ElasticNetLogistic",
    "ridge": "trainables.estimators.ridge:RidgeClassifier",
    "svm": "trainables.estimators.svm:PlattSVM",
    "random_forest": "sklearn.ensemble:RandomForestClassifier",
    "naive_bayes": "sklearn.naive_bayes:GaussianNB",
    "knn": "sklearn.neighbors:KNeighborsClassifier",
    "gradient_boosting": "sklearn.ensemble:HistGradientBoostingClassifier",
    "bilstm": "trainables.networks.bilstm:BiLSTM",
    "bilstm_attention": "trainables.networks.bilstm_attention:BiLSTMAttention",
    "transformer": "trainables.networks.transformer:Transformer",
    "tcn": "trainables.networks.tcn:TCN",
    "whisper": "trainables.networks.whisper:FineTunedWhisper",
    "cnn": "trainables.networks.residual_cnn:ResidualCNN",
    "resnet": "trainables.networks.resnet:ResNet",
    "ast": "trainables.networks.ast:SpectrogramTransformer",
    "wav2vec2": "trainables.networks.wav2vec2:Wav2Vec2",
    "mfcc_logistic": "trainables.networks.flat_logistic:FlatLogistic",
    "mfcc_cnn": "trainables.networks.mfcc_cnn:MfccCNN",
    "sonograph_cnn": "trainables.networks.sonograph_cnn:SonographCNN",
    "ssl_transformer": "trainables.networks.ssl_transformer:SelfSupervisedTransformer",
    "bigru": "trainables.networks.bigru:BiGRU",
    "frame_cnn": "trainables.networks.frame_cnn:FrameCNN",
    "sincnet": "trainables.networks.sincnet:SincNet",
    "crnn": "trainables.networks.crnn:CRNN",
}
"""The class behind each `model.name` that comes with tbsearch, as `package.module:Class`."""

SUPPLIED = ("inputs", "frames", "subframes", "blueprint")
"""The constructor arguments of a network that tbsearch supplies, and that a user cannot set.

`inputs` is the number of features in a frame, `frames` the number of frames in a clip, and
`subframes` the number of instants that a frame consists of. `blueprint` holds the sizes that
published weights need.
"""


@cache
def import_class(name: str) -> Any:
    """Return the class behind a shipped name or `package.module:Class`."""
    module, _, attribute = SHIPPED.get(name, name).partition(":")
    return getattr(importlib.import_module(module), attribute)


def extend_import_path(paths: Iterable[str]) -> None:
    """Add folders in which users' own classes are looked for."""
    sys.path += [path for path in paths if path not in sys.path]


def is_network(name: str) -> bool:
    """Return whether a model is a torch network, as opposed to an estimator."""
    # Every torch module has `forward`. Testing for `nn.Module` would import torch, which costs a
    # search of estimators seconds in every process.
    return hasattr(import_class(name), "forward")


@cache
def source_code(name: str) -> str:
    """Return the source of the module that defines a model, or "" if it is unavailable.

    Callers hash it to notice a change, since weights from another version of the code may not fit
    the model.
    """
    try:
        return inspect.getsource(sys.modules[import_class(name).__module__])
    except (OSError, TypeError):
        return ""


@cache
def arguments(name: str) -> dict[str, inspect.Parameter]:
    """Return the constructor arguments of a model by name, without `*args` and `**kwargs`."""
    try:
        signature = inspect.signature(import_class(name), eval_str=True)
    except NameError:  # An annotation names a type that is imported for type checkers only.
        signature = inspect.signature(import_class(name))
    variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    return {
        key: parameter
        for key, parameter in signature.parameters.items()
        if parameter.kind not in variadic
    }
