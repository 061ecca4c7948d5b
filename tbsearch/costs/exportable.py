"""Which candidates can be exported. Only those have a cost that can be counted."""

from tbsearch.features.encoders.loading import require_layer
from tbsearch.protocol.candidate import Candidate
from trainables.learners.interface import ModelSpec

EXPORTED = {
    "model.name": (
        "logistic",
        "ridge",
        "svm",
        "knn",
        "tcn",
        "whisper",
        "cnn",
        "resnet",
        "transformer",
        "bilstm",
        "bilstm_attention",
        "ssl_transformer",
        "mfcc_logistic",
        "mfcc_cnn",
        "sonograph_cnn",
        "bigru",
        "frame_cnn",
        "sincnet",
        "crnn",
    ),
    "features.kind": (
        "mel",
        "linear",
        "mfcc",
        "spectrogram",
        "descriptors",
        "cepstrum",
        "level",
        "frames",
        "embedding",
        "precomputed",
    ),
    "features.pool": (
        "none",
        "mean",
        "std",
        "mean_std",
        "summary",
        "percentiles",
        "thirds",
        "differentials",
        "modulation",
    ),
}
"""The values that have an ONNX form in `exporting/` and a count in `costs/`, for each key."""
_EXPORTED_KNN_ARGUMENTS: dict[str, list[object]] = {
    "weights": ["uniform"],
    "metric": ["minkowski", "euclidean"],
    "p": [2],
}
"""The values of `knn`'s arguments that can be exported: equal votes, by Euclidean distance.

The Minkowski distance with p = 2 is the Euclidean one.
"""


def export_obstacle(candidate: Candidate) -> str | None:
    """Return the `key=value` that keeps a candidate from being exported, or None if none does."""
    model = candidate.model
    features = candidate.features
    settings = {
        "model.name": model.name,
        "features.kind": features.kind,
        "features.pool": features.pool,
    }
    for key, value in settings.items():
        if value not in EXPORTED[key]:
            return f"{key}={value}"
    # Only an encoder that is written wholly in torch (a traceable one) can be turned into ONNX.
    if features.kind == "embedding" and not require_layer(features).traceable:
        return f"features.encoder={features.encoder}"
    if model.name == "knn":
        for key, allowed in _EXPORTED_KNN_ARGUMENTS.items():
            if model.argument(key) not in allowed:
                return f"model.{key}={model.argument(key)}"
    return None


def holds_training_rows(model: ModelSpec) -> bool:
    """Return whether a model keeps features of the patients that it was trained on.

    Such a model scores by comparing with those rows, so its size grows with the training set, and
    its exported file contains patients' data.
    """
    is_kernel_model = model.name in ("ridge", "svm") and model.argument("kernel") != "linear"
    return is_kernel_model or model.name == "knn"
