"""Which candidates can be exported. Only those have a cost that can be counted."""

from typing import Any

from tbsearch.features.encoders.loading import require_layer
from tbsearch.protocol.candidate import Candidate
from trainables.catalogue import SHIPPED, arguments
from trainables.learners.interface import ModelSpec

_REFUSED = ("random_forest", "naive_bayes", "gradient_boosting", "ast", "wav2vec2")
_PLAIN_NEIGHBOURS: dict[str, list[object]] = {
    "weights": ["uniform"],
    "metric": ["minkowski", "euclidean"],
    "p": [2],
}


def export_obstacle(candidate: Candidate) -> str | None:
    """Return the key and value that keep a candidate from being exported, if there is one."""
    model, features = candidate.model, candidate.features
    if model.name not in SHIPPED or model.name in _REFUSED:
        return f"model.name={model.name}"
    if features.kind in ("kaldi", "waveform"):
        return f"features.kind={features.kind}"
    if features.kind == "embedding" and not require_layer(features).traceable:
        return f"features.encoder={features.encoder}"
    for key, allowed in _PLAIN_NEIGHBOURS.items() if model.name == "knn" else ():
        if parameter(model, key) not in allowed:
            return f"model.{key}={parameter(model, key)}"
    return None


def holds_training_rows(model: ModelSpec) -> bool:
    """Return whether a model keeps features of the patients that it was trained on."""
    kernel = model.name in ("ridge", "svm") and parameter(model, "kernel") != "linear"
    return kernel or model.name == "knn"


def parameter(model: ModelSpec, name: str) -> Any:
    """Return the value of one of a model's keys, or its default."""
    return model.params.get(name, arguments(model.name)[name].default)
