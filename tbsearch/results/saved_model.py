"""A fold's winner on disk: `model.json` and `weights.safetensors`. No pickle is involved.

A winner is an ensemble of one or more members. A member is one trial, and has a model from each
inner fold. The winner's "primary score" is the one that decides: the fusion of audio and clinical
columns if there is one, and otherwise the audio's. A "format" is the version number of the stored
files, as listed in docs/formats.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field

from tbsearch.base import workers
from tbsearch.base.records import FileRecord, Record
from tbsearch.config.settings import SiteChoice
from tbsearch.features.config import FeatureConfig
from tbsearch.protocol.candidate import SOUND_KEY, Candidate, Params
from tbsearch.protocol.development import among_all, is_of_sound
from tbsearch.protocol.embeddings import EmbeddingProfile
from tbsearch.protocol.ensemble import Blend, blended, sound_weights
from tbsearch.protocol.fusion import TableModel
from tbsearch.protocol.held_out import HeldOut
from tbsearch.protocol.profile import StudyProfile
from tbsearch.results.adaptation import Adaptation
from tbsearch.results.folder import RunFolder
from tbsearch.results.weights import read_state, write_state
from tbsearch.stats.calibration import Calibration
from tbsearch.stats.events import EventRule
from tbsearch.stats.thresholds import is_number
from trainables.catalogue import is_network
from trainables.examples import Array, Clips, State, prefixed, section
from trainables.learners.factory import score_with
from trainables.sklearn_state import dump_object, load_object

_HELD_OUT = "held_out.safetensors"
"""The third file in a model's folder, which has `SavedModel.held_out`."""
Features = Callable[[FeatureConfig], Clips]
"""A function that returns the features of some fixed clips, for any configuration of features."""


class MemberRecord(Record):
    """One member of an ensemble, as `model.json` has it."""

    params: Params
    blend: Blend


class EncoderRecord(Record):
    """The weights that `features.encoder` and `features.pad` stood for in training."""

    source: str
    """The value of `features.encoder`: the name or the path of a frozen, pre-trained network."""
    pad: bool
    revision: str | None
    """The published version of the weights, if they have one."""
    digest: str
    """A digest of the weights, by which other weights under the same name are noticed."""


class ModelRecord(FileRecord):
    """`model.json`. Most fields are those of `SavedModel`."""

    FORMAT: ClassVar[int] = 4

    params: Params
    """The hyperparameters of the member with the largest weight."""
    members: int
    """How many inner models each member has. The ensemble's members are in `ensemble`."""
    aggregate: str
    thresholds: dict[str, float]
    tables: dict[str, tuple[list[str], list[str]]]
    """The numeric and the categorical columns of each tabular model."""
    synthetic: bool
    calibration: Calibration | None
    event_rule: EventRule | None
    ensemble: list[MemberRecord] = Field(default_factory=list)
    """Every member, if there are several."""
    encoders: list[EncoderRecord] = Field(default_factory=list)
    profile: StudyProfile = StudyProfile()
    levels: dict[str, str] = Field(default_factory=dict)
    adaptation: Adaptation | None = None
    site: SiteChoice = None
    embeddings: dict[str, EmbeddingProfile | None] = Field(default_factory=dict)


@dataclass(frozen=True)
class Member:
    """One trial's models."""

    params: Params
    """The hyperparameters, with every default filled in so that later defaults change nothing."""
    states: list[State]
    """The weights of each inner fold's model, or of one refitted on all development patients."""
    blend: Blend = field(default_factory=Blend)
    """The member's weight in the ensemble, and how its scores are put on a common scale."""

    @property
    def candidate(self) -> Candidate:
        """The hyperparameters as typed descriptions of the features and the model."""
        return Candidate.from_params(self.params)

    @property
    def sound(self) -> str | None:
        """The kind of sound that the member reads, or None if the study has no `data.sound`."""
        return self.params.get(SOUND_KEY)

    def scores(self, features: Features, sounds: Array | None = None) -> Array:
        """Return scores as models x clips or, for a detector, models x all clips' frames.

        Given each clip's kind of sound, a clip of another kind than the member's gets NaN.
        """
        clips = features(self.candidate.features)
        is_scored = is_of_sound(sounds, self.sound, len(clips))
        scored_clips = list(compress(clips, is_scored))
        scores = self.scores_of_each([scored_clips] * len(self.states))
        return among_all(np.array(scores), is_scored)

    def scores_of_each(self, clips: Sequence[Clips]) -> list[Array]:
        """Return each inner model's scores. `clips` has one list of clips for each of `states`."""
        spec = self.candidate.model
        # Each call is the arguments of one `score_with`. Separate calls can run side by side.
        calls: list[tuple[object, ...]]
        if spec.params.get("freeze") == "all":
            # Only the head was trained, so the models have the same layers before it. Those are
            # nearly all the work, and the models of one call share their output.
            calls = [(spec, self.states, *clips)]
        else:
            calls = [
                (spec, [state], model_clips)
                for state, model_clips in zip(self.states, clips, strict=True)
            ]
        scores_by_call = workers.on_devices(score_with, calls, wants_gpu=is_network(spec.name))
        return list(chain.from_iterable(scores_by_call))


@dataclass(frozen=True)
class SavedModel:
    """A fold's winner, with all that is needed to score new audio and decide on it."""

    members: list[Member]
    """The members, largest weight first. There is one, unless the winner is an ensemble."""
    aggregate: str = "mean"
    """How the scores of a patient's clips become one score, from the key `protocol.aggregate`."""
    thresholds: dict[str, float] = field(default_factory=dict)
    """The thresholds, by name.

    `audio`, `clinical` and `fused` are for those scores of a patient, `cough` is for a single
    clip's, and `frame` for a detector's. `target` is the threshold of the primary score that aims
    at `who.sensitivity`. Under the key `conformal`, a primary score between `unsure_from` and
    `unsure_to` gets the answer "unsure".
    """
    tables: dict[str, TableModel] = field(default_factory=dict)
    """With clinical columns: the tabular models that give the `clinical` and `fused` scores."""
    synthetic: bool = False
    """Whether it was trained on the synthetic cohort."""
    calibration: Calibration | None = None
    """What turns the primary score into a probability, if the run asked for that."""
    event_rule: EventRule | None = None
    """For a detector: how the scores of frames become whole coughs."""
    encoders: list[EncoderRecord] = field(default_factory=list)
    profile: StudyProfile = field(default_factory=StudyProfile)
    """The ranges of the training data. `predict` warns of input that lies outside them."""
    held_out: HeldOut | None = None
    """The development scores behind the primary threshold. Formats 1 and 2 kept none."""
    levels: dict[str, str] = field(default_factory=dict)
    """The study's names of its columns of visits, devices and kinds of sound."""
    adaptation: Adaptation | None = None
    """Given if its thresholds were set at a clinic, by `tbsearch adapt`."""
    site: SiteChoice = None
    """Whether its thresholds are for `new` sites or devices, or for the study's `known` ones.

    It is None unless its run has a final model for each of the two.
    """
    embeddings: dict[str, EmbeddingProfile | None] = field(default_factory=dict)
    """A description of each file of its study's `data.embeddings`, by name.

    Those files hold features that the user computed. A file that no member reads has None.
    """

    @property
    def candidate(self) -> Candidate:
        """The candidate of the member with the largest weight."""
        return self.members[0].candidate

    @property
    def sample_rate(self) -> int:
        """The highest sample rate that any member reads."""
        return max(member.candidate.features.sample_rate for member in self.members)

    @property
    def clinical_columns(self) -> list[str]:
        table = self.tables.get("clinical")
        return [*table.numeric, *table.categorical] if table else []

    @property
    def sound_weights(self) -> dict[str, float]:
        """The weight of each kind of sound that a member reads. Empty without `data.sound`."""
        sounds = [member.sound for member in self.members]
        blends = [member.blend for member in self.members]
        return sound_weights(sounds, blends)

    def scores(self, features: Features, sounds: Array | None = None) -> Array:
        """Return scores as inner folds x clips. Each row blends the members' models of one fold."""
        scores = [member.scores(features, sounds) for member in self.members]
        return blended(scores, [member.blend for member in self.members])

    def save(self, folder: Path) -> None:
        state = {
            f"table.{name}": dump_object(model.pipeline) for name, model in self.tables.items()
        }
        for member_index, member in enumerate(self.members):
            for inner, weights in enumerate(member.states):
                state |= prefixed(_prefix(member_index, inner), weights)
        write_state(folder / "weights.safetensors", state)
        if self.held_out:
            write_state(folder / _HELD_OUT, self.held_out.state())
        ensemble = [
            MemberRecord(params=member.params, blend=member.blend) for member in self.members
        ]
        ModelRecord(
            params=self.members[0].params,
            members=len(self.members[0].states),
            aggregate=self.aggregate,
            thresholds=self.thresholds,
            tables={
                name: (model.numeric, model.categorical) for name, model in self.tables.items()
            },
            synthetic=self.synthetic,
            calibration=self.calibration,
            event_rule=self.event_rule,
            ensemble=ensemble if len(ensemble) > 1 else [],
            encoders=self.encoders,
            profile=self.profile,
            levels=self.levels,
            adaptation=self.adaptation,
            site=self.site,
            embeddings=self.embeddings,
        ).write(folder / "model.json")

    @staticmethod
    def load(folder: Path) -> "SavedModel":
        record = ModelRecord.read(folder / "model.json")
        state = read_state(folder / "weights.safetensors")
        member_records = record.ensemble or [MemberRecord(params=record.params, blend=Blend())]
        members = []
        for member_index, member in enumerate(member_records):
            prefixes = [_prefix(member_index, inner) for inner in range(record.members)]
            states = [section(prefix, state) for prefix in prefixes]
            members.append(Member(member.params, states, member.blend))
        tables = {
            name: TableModel(numeric, categorical, load_object(state[f"table.{name}"]))
            for name, (numeric, categorical) in record.tables.items()
        }
        return SavedModel(
            members=members,
            aggregate=record.aggregate,
            thresholds=record.thresholds,
            tables=tables,
            synthetic=record.synthetic,
            calibration=record.calibration,
            event_rule=record.event_rule,
            encoders=record.encoders,
            profile=record.profile,
            held_out=_read_held_out(folder),
            levels=record.levels,
            adaptation=record.adaptation,
            site=record.site,
            embeddings=record.embeddings,
        )


def embeddings_read(models: Sequence[SavedModel]) -> dict[str, EmbeddingProfile]:
    """Return the embeddings that any of these models needs, by name."""
    profiles: dict[str, EmbeddingProfile] = {}
    for model in models:
        for name, profile in model.embeddings.items():
            if profile:
                profiles[name] = profile
    return profiles


def winners_thresholds(run: RunFolder, rule: str) -> list[float]:
    """Return the threshold of each outer fold's winner under a rule, without loading its weights.

    A winner of format 1 or 2 kept no held-out scores. Under any named rule, it gives its stored
    threshold that aims at `who.sensitivity`. A rule that is a number is the threshold itself.
    """
    if is_number(rule):
        return [float(rule)] * len(run.read_winners())
    thresholds = []
    for winner in run.read_winners():
        folder = run.model(winner.outer_fold)
        if held_out := _read_held_out(folder):
            calibration = ModelRecord.read(folder / "model.json").calibration
            thresholds.append(threshold_under(rule, held_out, calibration))
        else:
            thresholds.append(winner.thresholds["target"])
    return thresholds


def threshold_under(rule: str, held_out: HeldOut, calibration: Calibration | None) -> float:
    """Return the threshold of the primary score under a rule, such as `sensitivity:0.9`.

    The held-out scores are not calibrated, so the threshold is put through any calibration, as new
    scores are.
    """
    threshold = held_out.threshold(rule)
    return float(calibration(np.array(threshold))) if calibration else threshold


def _read_held_out(folder: Path) -> HeldOut | None:
    """Return the held-out scores in a model's folder, or None if it has none."""
    path = folder / _HELD_OUT
    return HeldOut(**read_state(path)) if path.exists() else None


def _prefix(member_index: int, inner: int) -> str:
    """Return how the names of one inner model's arrays begin in `weights.safetensors`.

    In these names, "member" numbers the inner model and "ensemble" the member. The first member has
    no "ensemble", so that files of format 1, which had no ensembles, are read in the same way.
    """
    if member_index == 0:
        return f"member{inner}"
    return f"ensemble{member_index}.member{inner}"
