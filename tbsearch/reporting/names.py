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
"""The words for kinds of features, poolings and models whose own names would not read well."""
_ENCODERS = {"whisper": "Whisper", "yamnet": "YAMNet", "wav2vec2": "wav2vec 2.0"}
"""The families of pre-trained encoders, by how their names begin."""
NAMED_KEYS = (
    "model.name",
    "model.kernel",
    "features.kind",
    "features.encoder",
    "features.layer",
    "features.pool",
    SOUND_KEY,
    "features.source",
)
"""The keys that `configuration_name` puts into words."""


def configuration_name(params: Params) -> str:
    """Return a configuration's kind of sound, features, pooling over time and model, in words."""
    features = features_name(params)
    model = word(params["model.name"])
    if params.get("features.kind") == "embedding":  # The features are a layer of an encoder.
        layer = params.get("features.layer", -1)
        features += " last layer" if layer == -1 else f" layer {layer}"
    pool = params.get("features.pool", "none")
    if pool != "none":
        features += f", {word(pool)}"
    if kernel := params.get("model.kernel"):
        # Other kernels do not go through `_WORDS`, where "linear" is a kind of features.
        kernel_name = _WORDS["rbf"] if kernel == "rbf" else kernel
        model = f"{kernel_name} {model}"
    if sound := params.get(SOUND_KEY):
        return f"{sound}: {features}; {model}"
    # `capitalize` would put the other letters in lower case, as in "Mfccs".
    return f"{features[0].upper()}{features[1:]}; {model}"


def features_name(params: Params) -> str:
    """Return in words the user's file of embeddings, the encoder, or the kind of features."""
    if source := params.get("features.source"):
        return f"embeddings {source}"
    kind = params.get("features.kind", "mel")
    if kind != "embedding":
        return word(kind)
    return _encoder_name(str(params["features.encoder"]))


def source_name(source: str) -> str:
    """Return in words what `protocol.candidate.feature_source` gives.

    That is "encoder NAME", "embeddings NAME" or "hand-made".
    """
    kind, _, name = source.partition(" ")
    if kind == "encoder":
        base_name = Path(name).name
        family = _encoder_name(name)
        return base_name if base_name == family else f"{family} ({base_name})"
    return f"Your embeddings {name}" if name else "Hand-made features of the audio"


def _encoder_name(encoder: str) -> str:
    """Return the name of a known family of encoders, or else the last part of the path."""
    base_name = Path(encoder).name
    for prefix, family in _ENCODERS.items():
        if base_name.startswith(prefix):
            return family
    return base_name


def word(value: object) -> str:
    """Return the name of a model, a kind of features or a pooling in words."""
    text = str(value)
    return _WORDS.get(text, _spaced(text))


def _spaced(text: str) -> str:
    """Return a name with spaces for its underscores."""
    if ":" in text:  # A user's own class, given as `module:Class`, keeps its exact name.
        return text
    return text.replace("_", " ")


def setting_name(key: str, value: object) -> str:
    """Return a key with its value, as "width 48"."""
    section, _, name = key.rpartition(".")
    name = {"lr": "learning rate", "size": "feature size"}.get(name, name.replace("_", " "))
    if isinstance(value, bool):
        if section == "augment":
            name += " augmentation"
        return f"with {name}" if value else f"no {name}"
    if isinstance(value, float):
        return f"{name} {value_name(value)}"
    # `_WORDS` does not apply: `linear` may be a schedule here, and not the features of that name.
    return f"{name} {_spaced(str(value))}"


def value_name(value: object) -> str:
    """Return a value as it would be typed, with a float rounded to three significant digits.

    A float keeps its decimal point, since a share of 1.0 is not a count of 1.
    """
    return repr(float(f"{value:.3g}")) if isinstance(value, float) else str(value)
