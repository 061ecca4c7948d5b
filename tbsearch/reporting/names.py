"""Names a configuration in words, such as "Whisper layer 2, mean"."""

from pathlib import Path

from tbsearch.protocol.candidate import SOUND_KEY, Params

_WORDS = {
    "mel": "mel bands",
    "linear": "linear bands",
    "mfcc": "MFCCs",
    "cepstrum": "cepstral peaks",
    "kaldi": "Kaldi's mel bands",
    "mean_std": "mean and deviation",
    "mean_max": "mean and maximum",
    "std": "deviation",
    "tcn": "TCN",
    "svm": "SVM",
    "knn": "nearest neighbours",
    "cnn": "CNN",
    "bilstm": "BiLSTM",
    "bilstm_attention": "BiLSTM with attention",
    "whisper": "fine-tuned Whisper",
    "logistic": "logistic regression",
    "rbf": "RBF",
}
_ENCODERS = {"whisper": "Whisper", "yamnet": "YAMNet", "wav2vec2": "wav2vec 2.0"}
NAMED_KEYS = (
    *("model.name", "model.kernel"),
    *("features.kind", "features.encoder", "features.layer", "features.pool", SOUND_KEY),
    *("features.source",),
)
"""The keys that `configuration_name` puts into words."""


def configuration_name(params: Params) -> str:
    """Return the features, their pooling and the model."""
    features = features_name(params)
    model = word(params["model.name"])
    if params.get("features.kind") == "embedding":
        layer = params.get("features.layer", -1)
        features += " last layer" if layer == -1 else f" layer {layer}"
    if (pool := params.get("features.pool", "none")) != "none":
        features += f", {word(pool)}"
    if kernel := params.get("model.kernel"):
        model = f"{_WORDS['rbf'] if kernel == 'rbf' else kernel} {model}"
    if sound := params.get(SOUND_KEY):
        return f"{sound}: {features}; {model}"
    return f"{features[0].upper()}{features[1:]}; {model}"


def features_name(params: Params) -> str:
    if source := params.get("features.source"):
        return f"embeddings {source}"
    if (kind := params.get("features.kind", "mel")) != "embedding":
        return word(kind)
    return _encoder_name(str(params["features.encoder"]))


def source_name(source: str) -> str:
    """Return a `feature_source` in words."""
    kind, _, name = source.partition(" ")
    if kind == "encoder":
        own = Path(name).name
        usual = _encoder_name(name)
        return own if own == usual else f"{usual} ({own})"
    return f"Your embeddings {name}" if name else "Hand-made features of the audio"


def _encoder_name(encoder: str) -> str:
    source = Path(encoder).name
    return next((name for key, name in _ENCODERS.items() if source.startswith(key)), source)


def word(value: object) -> str:
    """Return a shipped model, kind of features or pooling in words. A user's class stays."""
    text = str(value)
    return _WORDS.get(text, text if ":" in text else text.replace("_", " "))


def setting_name(key: str, value: object) -> str:
    """Return a key with its value, as "width 48"."""
    section, _, name = key.rpartition(".")
    name = {"lr": "learning rate", "size": "feature size"}.get(name, name.replace("_", " "))
    if isinstance(value, bool):
        return (
            f"{'with' if value else 'no'} {name}{' augmentation' if section == 'augment' else ''}"
        )
    return f"{name} {value_name(value) if isinstance(value, float) else word(value)}"


def value_name(value: object) -> str:
    """Return a value as it would be typed. A share of 1.0 is not a count of 1."""
    return repr(float(f"{value:.3g}")) if isinstance(value, float) else str(value)
