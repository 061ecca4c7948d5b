"""The `features.*` and `augment.*` keys of a space."""

from typing import Any, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from tbsearch.config.settings import Section
from tbsearch.features.alterations import ORIGINAL, ClipVersion, Noise, Shift, Speed

Kind = Literal[
    "mel",
    "linear",
    "mfcc",
    "spectrogram",
    "descriptors",
    "cepstrum",
    "level",
    "frames",
    "kaldi",
    "waveform",
    "embedding",
    "precomputed",
]
"""The front ends. `docs/data.md` says what each computes."""
Pool = Literal[
    "none",
    "mean",
    "std",
    "mean_std",
    "summary",
    "percentiles",
    "thirds",
    "differentials",
    "modulation",
]
"""The ways to summarise a clip's frames over time. `pooling.STATISTICS` says what each gives."""
SPEEDS = (0.9, 1.1)
"""`augment.speed` adds a copy of each training clip at each of these speeds."""
PRECOMPUTED = "precomputed"
"""The kind of features that are read from a file of `data.embeddings`."""
UNFRAMED_KINDS = ("kaldi", "waveform", "embedding", PRECOMPUTED)
"""Front ends whose rows are not frames centred on multiples of the hop."""
_ADDED_KEYS = ("layer", "normalise", "pad", "upsample", "source")
"""The keys that runs stored in format 1 lacked."""


class FeatureConfig(Section):
    """The `features.*` keys: which front end turns a clip into frames, and its parameters."""

    kind: Kind = "mel"
    sample_rate: int = Field(44_100, ge=4_000, le=192_000)
    window: int = Field(2048, ge=16)
    """The length of a frame in samples.

    `hop` is the number of samples from one frame to the next.
    """
    hop: PositiveInt = 512
    fft: PositiveInt | None = None
    """The length to which a frame is padded for its Fourier transform. None means no padding."""
    subframes: PositiveInt = 1
    """Each frame is described by this many shorter, half-overlapping ones, side by side."""
    size: PositiveInt = 128
    """The number of bands or coefficients."""
    mel_scale: Literal["slaney", "htk"] = "slaney"
    mels: PositiveInt = 128
    """The number of mel bands from which MFCCs are computed."""
    deltas: bool = True
    """Whether MFCCs are followed by their velocity and acceleration."""
    moments: bool = False
    """Whether each frame also gets its zero-crossing rate and kurtosis."""
    encoder: str | None = None
    """For `embedding`: the name or the path of the frozen model."""
    source: str | None = None
    """For `precomputed`: the name of a file of `data.embeddings`."""
    layer: int | None = Field(None, ge=-1)
    """The encoder's layer, with -1 for the last. None takes its output as it comes."""
    pad: bool = True
    """Whether Whisper gets clips padded to 30 s. Other encoders ignore this."""
    upsample: bool = True
    """Whether audio below the encoder's rate is resampled up to it. Otherwise it plays faster."""
    normalise: Literal["none", "peak"] = "none"
    coughs_only: bool = False
    """Whether the quiet parts of a clip are dropped."""
    seconds: PositiveFloat | None = None
    """The length to which every clip is cut or padded."""
    loudest: PositiveInt | None = None
    """Keep only the loudest run of so many frames, or samples for `waveform` and `embedding`."""
    pool: Pool = "none"
    segments: PositiveInt = 1
    """The number of consecutive parts of a clip that are pooled separately, each into one row."""

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.fft_size < self.window:
            raise ValueError(f"features.fft={self.fft} is less than features.window={self.window}")
        if self.kind in ("mfcc", "descriptors") and self.size > self.mels:
            raise ValueError(f"features.size={self.size} MFCCs exceed features.mels={self.mels}")
        if self.kind == "embedding" and not self.encoder:
            raise ValueError("embeddings need features.encoder: a path or a hub id")
        if self.moments and self.kind in UNFRAMED_KINDS:
            raise ValueError(f"features.moments does not apply to features.kind={self.kind}")
        if self.pool == "modulation" and self.kind in ("waveform", "embedding"):
            raise ValueError(
                f"features.pool=modulation does not apply to features.kind={self.kind}"
            )
        if self.subframes > 1:
            if self.kind not in ("mel", "linear", "spectrogram") or self.moments or self.fft:
                raise ValueError(
                    "features.subframes needs mel, linear or spectrogram features, without "
                    "features.moments or features.fft"
                )
            if self.window % self.subframes or self.window < 4 * self.subframes:
                raise ValueError(
                    f"features.subframes={self.subframes} must divide "
                    f"features.window={self.window} into parts of 4 samples or more"
                )
        if self.segments > 1 and self.pool == "none":
            raise ValueError("features.segments needs features.pool, such as mean")
        return self

    def identity(self) -> dict[str, Any]:
        """Return the values from which the digests of these features in stored files are made.

        Keys that format 1 lacked are left out at their defaults, so that the digests in runs of
        that format still match.
        """
        fields = type(self).model_fields
        at_default = {key for key in _ADDED_KEYS if getattr(self, key) == fields[key].default}
        return self.model_dump(exclude=at_default)

    @property
    def fft_size(self) -> int:
        return self.fft or self.window

    @property
    def step(self) -> float:
        """Return the seconds from one frame's centre to the next."""
        return self.hop / self.sample_rate


class Augmentation(Section):
    """The `augment.*` keys: how training clips are altered and repeated."""

    speed: bool = False
    specaugment: bool = False
    """Whether a network's frames are warped and masked.

    That is done in training, and adds no copy.
    """
    shift: float = Field(0.0, ge=0, le=1)
    """The largest share of its length by which a copy of the clip is rotated in time."""
    noise: float = Field(0.0, ge=0, le=1)
    """The chance that this copy also gets noise."""
    upsample: PositiveInt = 1
    """How many times positive clips are taken, each time with a new shift and new noise."""

    def copies(self) -> list[tuple[ClipVersion, bool]]:
        """Return the versions of a clip to train on, and whether each is for positives only."""
        copies = []
        for repeat in range(self.upsample):
            versions = [ORIGINAL]
            if self.speed:
                versions += [ClipVersion((Speed(factor),)) for factor in SPEEDS]
            if self.shift or self.noise:
                versions.append(ClipVersion((Shift(self.shift), Noise(self.noise)), draw=repeat))
            positives_only = repeat > 0
            copies += [(version, positives_only) for version in versions]
        return copies
