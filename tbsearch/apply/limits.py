"""The limits beyond which a person is unlike a model's study, and the warning for each.

A limit bounds one fact about an exam, such as the median length of its clips. `predict` and the
exported graph each work out the facts, and share these limits.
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
NOTHING_TO_SCORE = 1
SOME_WITHOUT_SIGNAL = 2
NO_SIGNAL = "There is nothing to score: no clip has a usable signal. Record again."
ALL_ROWS_SKIPPED = "There is nothing to score: every row has a fault, such as a missing file."
_LONGER = 3
_SHORTER = 4
TOO_LOUD = 5
_CLIPPED = 7
_PADDED = 8
STEADY_NOISE = 10
_OFF_CENTRE = 13
FAULTS = (NOTHING_TO_SCORE, _LONGER, _SHORTER, _CLIPPED, _PADDED, _OFF_CENTRE)
"""The warnings that no other recorder or room explains."""
_FEW_CLIPS = 20
_MANY_CLIPS = 21
_LACKING = 22
_FIRST_CLINICAL = 100
_CODES_OF_A_SOUND = 1000
"""Among several kinds of sound, a warning of the n-th has n times this added to its code."""
STEADY = math.log(10)
"""Sound is steady if its `log_range` is below this: its level varies by less than 10 dB."""
_QUIET_DB = -50.0
_FAR_BELOW_DB = 20.0
BEYOND_FULL_SCALE_DB = 12.0
_PERSON_MARGIN = 0.7
_CLIP_MARGIN = 1.3
"""How far outside a range a value may lie, as a share of the range's width."""
_LEAST_WIDTH = {
    **dict.fromkeys(["log_seconds", "log_range", "log_detail"], 0.5),
    **dict.fromkeys(["peak_db", *BANDS], 12.0),
    **{"offset": 0.3, "clipped": 0.03, "active": 0.3},
}
_FEWEST_CLIPS = 0.7
_MOST_CLIPS = 3
"""As multiples of the ends of the study's range."""
_SELDOM_MISSING = 0.02
_NOISE = (
    STEADY_NOISE,
    "The audio is steady noise, unlike the study's. Record again, in a quiet place.",
)
_SPECTRUM = (
    12,
    "The audio's spectrum is unlike the study's. Use the same kind of sound, device and sample "
    "rate, without filters.",
)
_TOO_LOW = {
    "log_seconds": (
        _SHORTER,
        "A clip is shorter than the study's{usual}. Cut clips as the study did.",
    ),
    "peak_db": (6, "The audio is quieter than the study's{usual}. Check the microphone's gain."),
    "active": (
        _PADDED,
        "A clip has more silence than the study's. Remove any padding, or cut the coughs out with "
        "segment=energy.",
    ),
    "log_range": _NOISE,
    "log_detail": _NOISE,
    **dict.fromkeys(BANDS, _SPECTRUM),
}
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
        9,
        "A clip has less silence than the study's. Check for background noise, and cut clips as "
        "the study did.",
    ),
    "log_range": (
        11,
        "The audio's level varies more than the study's. Turn off noise suppression and padding.",
    ),
    "log_detail": _SPECTRUM,
    "offset": (
        _OFF_CENTRE,
        "The audio is not centred on 0. Convert it to signed samples from -1 to 1.",
    ),
    **dict.fromkeys(BANDS, _SPECTRUM),
}
"""By measure: the code and the text of its warning."""


@dataclass(frozen=True)
class Limit:
    """A warning that is given if a fact lies below `low` or above `high`. NaN does neither."""

    fact: tuple[str, str]
    """What is taken, and of what: the `median`, `lowest` or `highest` of a measure over a person's
    clips; the `count` of their clips that are `scored` or `without signal`; whether a kind of sound
    is `lacking`; or whether a clinical column is `missing`, has an `unknown` category, or else its
    `value`."""
    code: int
    text: str
    low: float = -math.inf
    high: float = math.inf
    sound: str | None = None
    """The kind of sound whose clips the fact is taken of, among several."""

    @property
    def plain_code(self) -> int:
        """The code that it would have without kinds of sound."""
        return self.code % _CODES_OF_A_SOUND


@dataclass(frozen=True)
class Limits:
    """What models that are applied together accept without a warning."""

    profile: StudyProfile
    sample_rate: int
    categories: dict[str, list[str] | None]
    """Each clinical column's categories, or None if it is a number."""
    sounds: dict[str, float] = field(default_factory=dict)
    """The weight of each kind of sound that the models read."""

    @staticmethod
    def of(models: Sequence[SavedModel]) -> "Limits":
        profile = StudyProfile.spanning([model.profile for model in models])
        sounds = {
            sound: fmean(model.sound_weights.get(sound, 0) for model in models)
            for sound in sorted({sound for model in models for sound in model.sound_weights})
        }
        return Limits(profile, max(m.sample_rate for m in models), clinical_inputs(models), sounds)

    @property
    def by_sound(self) -> dict[str | None, "Limits"]:
        """The limits on each kind's audio. Unless there are several, None stands for all clips."""
        if len(self.sounds) < 2:
            return {None: self}
        profiles = self.profile.sounds
        return {sound: Limits(profiles[sound], self.sample_rate, {}) for sound in self.sounds}

    @property
    def all(self) -> list[Limit]:
        """The limits, gravest first."""
        some = "Some clips have no signal, and were left out. Record those again."
        limits = [
            Limit(("count", "scored"), NOTHING_TO_SCORE, NO_SIGNAL, low=1),
            Limit(("count", "without signal"), SOME_WITHOUT_SIGNAL, some, high=0),
            *self._of_each_sound(),
            *self._of_columns(),
        ]
        return sorted(limits, key=lambda limit: limit.code)

    @property
    def muted_below_db(self) -> float:
        """A steady clip whose peak is below this has no signal, as from a muted microphone."""
        if not (peaks := self.profile.clips.get("peak_db")):
            return _QUIET_DB
        return max(_bounds("peak_db", peaks, _CLIP_MARGIN)[0], min(_QUIET_DB, peaks.low - 10))

    @property
    def inaudible_db(self) -> float:
        """Any clip whose peak is below this has no signal, even if a click keeps it from steady."""
        peaks = self.profile.clips.get("peak_db")
        return min(_QUIET_DB, (peaks.low if peaks else _QUIET_DB) - _FAR_BELOW_DB)

    @property
    def heard(self) -> dict[str, UsualRange]:
        """The people's ranges, less those of bands that the models cannot hear."""
        return {
            name: usual
            for name, usual in self.profile.people.items()
            if name not in BANDS or BANDS[name][1] <= self.sample_rate / 2
        }

    def _of_each_sound(self) -> Iterator[Limit]:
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
        for name, people in self.heard.items():
            usual = _usual(name, people)
            low, high = _bounds(name, people, _PERSON_MARGIN)
            lowest, highest = _bounds(name, self.profile.clips[name], _CLIP_MARGIN)
            if name in _TOO_LOW:
                code, text = _TOO_LOW[name]
                yield Limit(("median", name), code, text.format(usual=usual), low=low)
                yield Limit(("lowest", name), code, text.format(usual=usual), low=lowest)
            code, text = _TOO_HIGH[name]
            yield Limit(("median", name), code, text.format(usual=usual), high=high)
            yield Limit(("highest", name), code, text.format(usual=usual), high=highest)
        if "peak_db" not in self.profile.people:
            code, text = _TOO_HIGH["peak_db"]
            fact = "highest", "peak_db"
            yield Limit(fact, code, text.format(usual=""), high=BEYOND_FULL_SCALE_DB)
            code, text = _TOO_LOW["peak_db"]
            yield Limit(("median", "peak_db"), code, text.format(usual=""), low=_QUIET_DB)

    def _of_clip_count(self) -> Iterator[Limit]:
        if not (counts := self.profile.clip_count):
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
        for place, (name, known) in enumerate(self.categories.items()):
            code = _FIRST_CLINICAL + 2 * place
            if known is not None:
                listed = ", ".join(value for value in known if value not in ("", OTHER)) or "none"
                # Models of formats 1 and 2 did not pool rare categories, which may name people.
                hint = f" (it knows {listed:.200})" if self.profile.missing else ""
                text = (
                    f"{name} has a value that the study seldom or never had{hint}. Check its "
                    "spelling."
                )
                yield Limit(("unknown", name), code, text, high=0)
            elif usual := self.profile.columns.get(name):
                span = f"{_span(usual.low, usual.high)} {self.profile.units.get(name, '')}".strip()
                text = (
                    f"{name} is far outside the study's range ({span}). Check its unit, and empty "
                    "any code for a missing value."
                )
                margin = _PERSON_MARGIN * (usual.high - usual.low) + 1e-3 * abs(usual.high)
                low = usual.low - margin
                if usual.low >= 0:  # A count in thousands is near 0, and so within the margin.
                    low = max(low, usual.low / 10)
                yield Limit(("value", name), code, text, low, usual.high + margin)
            if self.profile.missing.get(name, 1) < _SELDOM_MISSING:
                text = f"{name} is missing, which it seldom was in the study. Fill it in."
                yield Limit(("missing", name), code + 1, text, high=0)


def clinical_inputs(models: Sequence[SavedModel]) -> dict[str, list[str] | None]:
    """Return each clinical column with its categories, or with None if it is a number."""
    tables = [table for model in models for table in model.tables.values()]
    return {
        name: sorted({value for table in tables for value in table.categories.get(name, ())})
        or None
        for name in models[0].clinical_columns
    }


def width_of(measure: str, usual: UsualRange) -> float:
    return max(usual.high - usual.low, _LEAST_WIDTH[measure])


def _bounds(measure: str, usual: UsualRange, margin: float) -> tuple[float, float]:
    reach = margin * width_of(measure, usual)
    return usual.low - reach, usual.high + reach


def _usual(measure: str, usual: UsualRange) -> str:
    """Return a range in brackets, if its measure has a unit that users know."""
    if measure == "log_seconds":
        return f" ({_span(round(math.exp(usual.low), 2), round(math.exp(usual.high), 2))} s)"
    if measure == "peak_db":
        return f" (peaks of {_span(round(usual.low), round(usual.high))} dB)"
    return ""


def _span(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"
