"""The limits beyond which a person is unlike a model's study, and the warning for each.

A limit bounds one fact about an exam, such as the median length of its clips. `predict` and the
exported graph each work out the facts, and share these limits.

Most facts summarise a *measure* of each clip, which `data/audio/measures.py` defines. A measure's
*range* runs from its 2nd to its 98th percentile in the study, and is kept in the model's profile.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean

from tbsearch.data.audio.measures import BANDS
from tbsearch.data.tables.clinical_checks import OTHER
from tbsearch.protocol.profile import StudyProfile, UsualRange
from tbsearch.results.saved_model import SavedModel

NO_DECISION = -1
"""The `decision` of an exam that has no score. The others are 0 and 1."""
NO_SIGNAL = "There is nothing to score: no clip has a usable signal. Record again."
ALL_ROWS_SKIPPED = "There is nothing to score: every row has a fault, such as a missing file."

# The codes of the warnings. The lower the code, the graver the warning. An exported graph cannot
# output text, so it gives the lowest code that applies.
NOTHING_TO_SCORE = 1
SOME_WITHOUT_SIGNAL = 2
_LONGER = 3
_SHORTER = 4
TOO_LOUD = 5
_TOO_QUIET = 6
_CLIPPED = 7
_PADDED = 8
_LESS_SILENCE = 9
STEADY_NOISE = 10
_VARYING_LEVEL = 11
_OTHER_SPECTRUM = 12
_OFF_CENTRE = 13
_FEW_CLIPS = 20
_MANY_CLIPS = 21
_LACKING = 22
_FIRST_CLINICAL = 100
"""Each clinical column has two codes from here on: for an unusual value, and for a missing one."""
_CODES_OF_A_SOUND = 1000
"""With several kinds of sound, a warning about the n-th kind has n times this added to its code."""
FAULTS = (NOTHING_TO_SCORE, _LONGER, _SHORTER, _CLIPPED, _PADDED, _OFF_CENTRE)
"""The warnings that no other recorder or room explains. `adapt` leaves such exams out."""

STEADY = math.log(10)
"""Sound is steady if its `log_range` is below this: its level varies by less than 10 dB."""
_QUIET_DB = -50.0
"""A peak level that is quiet for any recorder. Here and below, 0 dB is full scale."""
_BELOW_DB = 10
_FAR_BELOW_DB = 20.0
"""Distances below the low end of the study's peaks, for `muted_below_db` and `inaudible_db`."""
BEYOND_FULL_SCALE_DB = 12.0
"""A peak above this, four times full scale, shows that the samples are on a wrong scale."""
_PERSON_MARGIN = 0.7
_CLIP_MARGIN = 1.3
"""How far outside a range a value may lie, as a share of the range's width.

The first is for a person's median or clinical value, and the second for a single clip.
"""
_LEAST_WIDTH = {
    **dict.fromkeys(["log_seconds", "log_range", "log_detail"], 0.5),
    **dict.fromkeys(["peak_db", *BANDS], 12.0),
    **{"offset": 0.3, "clipped": 0.03, "active": 0.3},
}
"""By measure, in its own unit: a range that is narrower than this counts as this wide.

Otherwise a study with very uniform clips would leave no margin, and any difference be warned of.
"""
_FEWEST_CLIPS = 0.7
_MOST_CLIPS = 3
"""The limits on a person's number of clips, as multiples of the ends of the study's range."""
_SELDOM_MISSING = 0.02
"""A missing value is warned of if less than this share of the study's patients lacked one."""
# These two pairs of a code and a text are each shared by several measures below.
_NOISE = (
    STEADY_NOISE,
    "The audio is steady noise, unlike the study's. Record again, in a quiet place.",
)
_SPECTRUM = (
    _OTHER_SPECTRUM,
    "The audio's spectrum is unlike the study's. Use the same kind of sound, device and sample "
    "rate, without filters.",
)
_TOO_LOW = {
    "log_seconds": (
        _SHORTER,
        "A clip is shorter than the study's{usual}. Cut clips as the study did.",
    ),
    "peak_db": (
        _TOO_QUIET,
        "The audio is quieter than the study's{usual}. Check the microphone's gain.",
    ),
    "active": (
        _PADDED,
        "A clip has more silence than the study's. Remove any padding, or cut the coughs out with "
        "segment=energy.",
    ),
    "log_range": _NOISE,
    "log_detail": _NOISE,
    **dict.fromkeys(BANDS, _SPECTRUM),
}
"""By measure: the code and the text of the warning for a value that is too low.

`{usual}` is filled in with the study's range. `clipped` and `offset` cannot be too low.
"""
_TOO_HIGH = {
    "log_seconds": (
        _LONGER,
        "A clip is longer than the study's{usual}. Cut the coughs out of whole recordings with "
        "segment=energy.",
    ),
    "peak_db": (
        TOO_LOUD,
        "The audio is louder than the study's{usual}. Samples must lie between -1 and 1.",
    ),
    "clipped": (_CLIPPED, "The audio is clipped. Record again with less gain."),
    "active": (
        _LESS_SILENCE,
        "A clip has less silence than the study's. Check for background noise, and cut clips as "
        "the study did.",
    ),
    "log_range": (
        _VARYING_LEVEL,
        "The audio's level varies more than the study's. Turn off noise suppression and padding.",
    ),
    "log_detail": _SPECTRUM,
    "offset": (
        _OFF_CENTRE,
        "The audio is not centred on 0. Convert it to signed samples from -1 to 1.",
    ),
    **dict.fromkeys(BANDS, _SPECTRUM),
}
"""As `_TOO_LOW`, for a value that is too high. Every measure has an entry."""


@dataclass(frozen=True)
class Limit:
    """A warning that is given if a fact lies below `low` or above `high`. NaN does neither."""

    fact: tuple[str, str]
    """The kind of fact, and what it is about. The pairs are:

    - `median`, `lowest` or `highest`, and a measure: that summary over a person's clips.
    - `count`, and `scored` or `without signal`: the number of such clips.
    - `lacking`, and a kind of sound: whether the person has no clip of it.
    - `value`, and a numeric clinical column: its number.
    - `missing` or `unknown`, and a clinical column: whether it is empty, or has a new category.

    A fact that is true counts as 1, so its limit has `high=0`.
    """
    code: int
    text: str
    low: float = -math.inf
    high: float = math.inf
    sound: str | None = None
    """The kind of sound whose clips the fact is taken of, among several."""

    @property
    def fact_kind(self) -> str:
        """The first part of `fact`, such as `median` or `missing`."""
        return self.fact[0]

    @property
    def plain_code(self) -> int:
        """The code that the warning would have without kinds of sound."""
        return self.code % _CODES_OF_A_SOUND


@dataclass(frozen=True)
class Limits:
    """What models that are applied together accept without a warning."""

    profile: StudyProfile
    """Ranges that cover the training data of all the models."""
    sample_rate: int
    """The highest sample rate that a model reads."""
    categories: dict[str, list[str] | None]
    """Each clinical column's categories, or None if it is a number."""
    sounds: dict[str, float] = field(default_factory=dict)
    """Each kind of sound's mean share in the models' scores. Empty without `data.sound`."""

    @staticmethod
    def of(models: Sequence[SavedModel]) -> "Limits":
        profile = StudyProfile.spanning([model.profile for model in models])
        kinds = {sound for model in models for sound in model.sound_weights}
        sounds = {}
        for sound in sorted(kinds):
            sounds[sound] = fmean(model.sound_weights.get(sound, 0) for model in models)
        sample_rate = max(model.sample_rate for model in models)
        return Limits(profile, sample_rate, clinical_inputs(models), sounds)

    @property
    def by_sound(self) -> dict[str | None, "Limits"]:
        """The limits on each kind's audio. Unless there are several, None stands for all clips."""
        if len(self.sounds) < 2:
            return {None: self}
        profiles = self.profile.sounds
        return {
            sound: Limits(profiles[sound], self.sample_rate, categories={}) for sound in self.sounds
        }

    @property
    def all(self) -> list[Limit]:
        """The limits, gravest first."""
        some_left_out = "Some clips have no signal, and were left out. Record those again."
        limits = [
            Limit(("count", "scored"), NOTHING_TO_SCORE, NO_SIGNAL, low=1),
            Limit(("count", "without signal"), SOME_WITHOUT_SIGNAL, some_left_out, high=0),
            *self._of_each_sound(),
            *self._of_columns(),
        ]
        return sorted(limits, key=lambda limit: limit.code)

    @property
    def muted_below_db(self) -> float:
        """A steady clip whose peak is below this has no signal, as from a muted microphone.

        It is `_QUIET_DB`, or lower if the study's own clips were nearly that quiet. But it is never
        below the peak at which a clip would be warned of as too quiet.
        """
        peaks = self.profile.clips.get("peak_db")
        if not peaks:
            return _QUIET_DB
        lowest_allowed, _ = _bounds("peak_db", peaks, _CLIP_MARGIN)
        return max(lowest_allowed, min(_QUIET_DB, peaks.low - _BELOW_DB))

    @property
    def inaudible_db(self) -> float:
        """Any clip whose peak is below this has no signal, even if a click makes it unsteady.

        Such a peak is both quiet for any recorder and far below the study's.
        """
        peaks = self.profile.clips.get("peak_db")
        lowest_usual = peaks.low if peaks else _QUIET_DB
        return min(_QUIET_DB, lowest_usual - _FAR_BELOW_DB)

    @property
    def audible_ranges(self) -> dict[str, UsualRange]:
        """By measure, the range of the study's medians, less the bands that models cannot hear.

        Those are the bands whose upper edge lies above half of the sample rate.
        """
        nyquist_hz = self.sample_rate / 2
        return {
            name: usual
            for name, usual in self.profile.people.items()
            if name not in BANDS or BANDS[name][1] <= nyquist_hz
        }

    def _of_each_sound(self) -> Iterator[Limit]:
        """Yield the limits on the clips. With several kinds of sound, each kind has its own."""
        for number, (sound, limits) in enumerate(self.by_sound.items(), 1):
            of_clips = [*limits._of_audio(), *limits._of_clip_count()]
            if sound is None:
                yield from of_clips
                continue
            first_code = number * _CODES_OF_A_SOUND
            for limit in of_clips:
                text = f"{sound}: {limit.text}"
                yield replace(limit, code=first_code + limit.code, text=text, sound=sound)
            weight = f"{self.sounds[sound]:.0%}" if self.sounds[sound] >= 0.01 else "under 1%"
            text = (
                f"There is no {sound}, which has {weight} of the model's weight, so the score is "
                "from the other kinds of sound. Record it too."
            )
            yield Limit(("lacking", sound), first_code + _LACKING, text, high=0, sound=sound)

    def _of_audio(self) -> Iterator[Limit]:
        """Yield the limits on each measure: for a person's median, and for their extreme clips."""
        for name, range_of_medians in self.audible_ranges.items():
            usual = _range_in_brackets(name, range_of_medians)
            # `low` and `high` bound a person's median, and `lowest` and `highest` any one clip.
            low, high = _bounds(name, range_of_medians, _PERSON_MARGIN)
            lowest, highest = _bounds(name, self.profile.clips[name], _CLIP_MARGIN)
            if name in _TOO_LOW:
                code, text = _TOO_LOW[name]
                yield Limit(("median", name), code, text.format(usual=usual), low=low)
                yield Limit(("lowest", name), code, text.format(usual=usual), low=lowest)
            code, text = _TOO_HIGH[name]
            yield Limit(("median", name), code, text.format(usual=usual), high=high)
            yield Limit(("highest", name), code, text.format(usual=usual), high=highest)
        if "peak_db" not in self.profile.people:
            # A model of an earlier format has no range of peaks, so fixed limits apply.
            code, text = _TOO_HIGH["peak_db"]
            fact = "highest", "peak_db"
            yield Limit(fact, code, text.format(usual=""), high=BEYOND_FULL_SCALE_DB)
            code, text = _TOO_LOW["peak_db"]
            yield Limit(("median", "peak_db"), code, text.format(usual=""), low=_QUIET_DB)

    def _of_clip_count(self) -> Iterator[Limit]:
        """Yield the limits on a person's number of clips, if the study's numbers are known."""
        counts = self.profile.clip_count
        if not counts:
            return
        fact = ("count", "scored")
        usual = _span(round(counts.low), round(counts.high))
        few = (
            f"There are fewer clips than the study had of a person ({usual}), so the threshold may "
            f"miss positives. Record about {counts.mean:.0f}."
        )
        many = (
            f"There are far more clips than the study had of a person ({usual}). Check that they "
            "are of one person."
        )
        yield Limit(fact, _FEW_CLIPS, few, low=_FEWEST_CLIPS * counts.low)
        yield Limit(fact, _MANY_CLIPS, many, high=_MOST_CLIPS * counts.high)

    def _of_columns(self) -> Iterator[Limit]:
        """Yield each clinical column's limits: on an unusual value, and on a missing one."""
        for place, (name, categories) in enumerate(self.categories.items()):
            code = _FIRST_CLINICAL + 2 * place
            if categories is not None:
                yield self._of_categorical_column(name, categories, code)
            elif usual := self.profile.columns.get(name):
                yield self._of_numeric_column(name, usual, code)
            # A model that recorded no share of missing values gets 1, and so no such limit.
            if self.profile.missing.get(name, 1) < _SELDOM_MISSING:
                text = f"{name} is missing, which it seldom was in the study. Fill it in."
                yield Limit(("missing", name), code + 1, text, high=0)

    def _of_categorical_column(self, name: str, categories: list[str], code: int) -> Limit:
        # "" is a missing value, and `OTHER` the pool of rare categories. Neither is a spelling.
        listed = ", ".join(value for value in categories if value not in ("", OTHER)) or "none"
        # Models of formats 1 and 2, whose `profile.missing` is empty, did not pool rare
        # categories. Those may name people, so they are not listed.
        hint = f" (it knows {listed:.200})" if self.profile.missing else ""
        text = f"{name} has a value that the study seldom or never had{hint}. Check its spelling."
        return Limit(("unknown", name), code, text, high=0)

    def _of_numeric_column(self, name: str, usual: UsualRange, code: int) -> Limit:
        unit = self.profile.units.get(name, "")
        span = f"{_span(usual.low, usual.high)} {unit}".strip()
        text = (
            f"{name} is far outside the study's range ({span}). Check its unit, and empty "
            "any code for a missing value."
        )
        # The second term leaves a margin even around a range that has no width.
        margin = _PERSON_MARGIN * (usual.high - usual.low) + 1e-3 * abs(usual.high)
        low = usual.low - margin
        if usual.low >= 0:
            # A count that is given in thousands by mistake is near 0, which the margin may
            # include. So a value below a tenth of the study's low end is warned of too.
            low = max(low, usual.low / 10)
        return Limit(("value", name), code, text, low=low, high=usual.high + margin)


def clinical_inputs(models: Sequence[SavedModel]) -> dict[str, list[str] | None]:
    """Return each clinical column with its categories, or with None if it is a number."""
    tables = [table for model in models for table in model.tables.values()]
    inputs: dict[str, list[str] | None] = {}
    # One run's models have the same columns, but each knows only its own patients' categories.
    for name in models[0].clinical_columns:
        categories: set[str] = set()
        for table in tables:
            categories.update(table.categories.get(name, ()))
        inputs[name] = sorted(categories) or None
    return inputs


def width_of(measure: str, usual: UsualRange) -> float:
    """Return the width of a range, but at least the measure's `_LEAST_WIDTH`."""
    return max(usual.high - usual.low, _LEAST_WIDTH[measure])


def _bounds(measure: str, usual: UsualRange, margin: float) -> tuple[float, float]:
    """Return the ends of a range, each moved outwards by `margin` times its width."""
    reach = margin * width_of(measure, usual)
    return usual.low - reach, usual.high + reach


def _range_in_brackets(measure: str, usual: UsualRange) -> str:
    """Return a range in brackets, if its measure has a unit that users know."""
    if measure == "log_seconds":
        shortest = round(math.exp(usual.low), 2)
        longest = round(math.exp(usual.high), 2)
        return f" ({_span(shortest, longest)} s)"
    if measure == "peak_db":
        return f" (peaks of {_span(round(usual.low), round(usual.high))} dB)"
    return ""


def _span(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"
