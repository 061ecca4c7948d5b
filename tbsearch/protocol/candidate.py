"""Turns one set of parameters from a search space into the configurations that training needs."""

from dataclasses import dataclass
from typing import Any

from tbsearch.features.config import Augmentation, FeatureConfig
from tbsearch.features.frontends import Request
from tbsearch.features.sample_rate import feature_config
from trainables.learners.interface import ModelSpec
from trainables.recipe import Recipe

Params = dict[str, Any]
"""Values by dotted key, such as `model.heads`."""

SUBSET = "features.subset"
"""The key under which forward search records its chosen feature columns."""
HAND_MADE = "hand-made"
"""The source of all features that are computed by formula, such as mel bands and MFCCs."""
SOUND_KEY = "features.sound"
"""The key of the kind of sound that a candidate reads, under `data.sound`."""


@dataclass(frozen=True)
class Candidate:
    """One hyperparameter configuration, parsed into its features, augmentation and model."""

    features: FeatureConfig
    augment: Augmentation
    model: ModelSpec
    sound: str | None = None
    """The kind of sound that it is trained on and scores. None stands for every clip."""

    @staticmethod
    def from_params(params: Params, audio_rate: int | None = None) -> "Candidate":
        """Parse the parameters. `audio_rate` is what `features.sample_rate=auto` stands for."""
        features = section_params("features", params)
        model = section_params("model", params)
        # These are `SUBSET` and `SOUND_KEY`. They choose columns and clips, and do not change how
        # features are computed, so `FeatureConfig` does not have them.
        columns = tuple(features.pop("subset", ()))
        sound = features.pop("sound", None)
        augment = Augmentation(**section_params("augment", params))
        recipe = Recipe(**section_params("train", params))
        config = feature_config(features, audio_rate)
        name = model.pop("name")
        spec = ModelSpec(
            name=name,
            params=model,
            recipe=recipe,
            columns=columns,
            specaugment=augment.specaugment,
            # Only pre-training learns to rebuild masked frames.
            masked=False,
            subframes=config.subframes,
        )
        return Candidate(config, augment, spec, sound)

    def to_params(self) -> Params:
        """Return the parameters, with the defaults of every section but `model` written out."""
        sections = {
            "features": self.features.model_dump() | {"subset": list(self.model.columns)},
            "augment": self.augment.model_dump(),
            "model": {"name": self.model.name, **self.model.params},
            "train": self.model.recipe.model_dump(),
        }
        if self.sound is not None:
            sections["features"]["sound"] = self.sound
        params: Params = {}
        for section, values in sections.items():
            for key, value in values.items():
                params[f"{section}.{key}"] = value
        return params

    def requests(self) -> list[Request]:
        """Return the feature sets that training reads: one for each version of the clips."""
        with_repeats = [(self.features, version) for version, _ in self.augment.copies()]
        return list(dict.fromkeys(with_repeats))


def feature_source(params: Params) -> str:
    """Return where a candidate's features come from: a file's name, an encoder, or `HAND_MADE`."""
    if params.get("features.kind") == "embedding":
        return f"encoder {params['features.encoder']}"
    if source := params.get("features.source"):
        return f"embeddings {source}"
    return HAND_MADE


def section_params(section: str, params: Params) -> Params:
    """Return the parameters of one section, without its prefix."""
    prefix = f"{section}."
    return {
        key.removeprefix(prefix): value for key, value in params.items() if key.startswith(prefix)
    }
