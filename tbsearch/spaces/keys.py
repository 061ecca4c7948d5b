"""Which keys a branch of a search space may have, and which values they may take.

A model is a network, which torch trains epoch by epoch, or a scikit-learn-style estimator. Its
constructor's arguments are the `model.*` keys.
"""

import json
import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, TypeAdapter, ValidationError
from pydantic.errors import PydanticUserError
from pydantic_core import PydanticSerializationError, to_json

from tbsearch.config.validation import explain, spelling_hint
from tbsearch.errors import InputError, suggest
from tbsearch.features.config import PRECOMPUTED, Augmentation, FeatureConfig
from tbsearch.features.encoders.loading import model_type
from tbsearch.features.sample_rate import AUTO, RELATIVE_KEYS, feature_config
from tbsearch.protocol.candidate import SOUND_KEY, section_params
from tbsearch.spaces.space import LARGEST_GRID, Branch, Choice, Domain, Range
from tbsearch.tasks.interface import Task
from tbsearch.tasks.registry import DEFAULT_TASK, TASKS
from trainables import catalogue
from trainables.recipe import ESTIMATOR_KEYS, Recipe

_USUAL_RATE = 16_000
"""What `features.sample_rate=auto` stands for in the checks made before any audio is read."""
_SECTION_TYPES: dict[str, type[BaseModel]] = {
    "features": FeatureConfig,
    "augment": Augmentation,
    "train": Recipe,
}
COMMON_KEYS: dict[str, Any] = {
    f"{section}.{name}": Annotated[field.annotation, field]
    for section, model in _SECTION_TYPES.items()
    for name, field in model.model_fields.items()
}
"""The type of each searchable key that is not a model's own argument."""
# Some keys also take a value that depends on the audio, such as `auto` or `32ms`.
COMMON_KEYS |= {key: COMMON_KEYS[key] | extra_type for key, extra_type in RELATIVE_KEYS.items()}
# A kind of sound is a name, even if it is written as a number.
COMMON_KEYS[SOUND_KEY] = Annotated[str, Field(coerce_numbers_to_str=True)]
_NETWORK_KEYS = {f"train.{name}" for name in Recipe.model_fields if name not in ESTIMATOR_KEYS}
_NETWORK_KEYS.add("augment.specaugment")
"""The keys that only networks use."""
METHODS_OF_ESTIMATORS = {"train.per_patient", "train.wccn"}
"""The keys that turn on a training method that only estimators have."""
_AUDIO_KEYS = {key for key in COMMON_KEYS if key.startswith(("features.", "augment."))}
_AUDIO_KEYS -= {"features.kind", "features.source", "features.sample_rate", SOUND_KEY}
_AUDIO_KEYS.discard("augment.upsample")  # It only repeats examples, and so needs no audio.
_AUDIO_KEYS.add("train.pretrained")
"""The keys that work on the audio, and so not on features from a file."""
_KEY_ORDER = ("model.name", "model", "features", "augment", "train")
"""The order of a branch's keys: `model.name`, and then section by section."""


def model_of(branch: Branch) -> str:
    """Return a branch's `model.name`. Raise `InputError` unless it names a usable model."""
    name = branch.fixed("model.name")
    if not isinstance(name, str):  # Nothing is near an empty name, so `suggest` lists every model.
        raise InputError(f"model.name is missing. {suggest('', catalogue.SHIPPED)}")
    # A name with a colon is a user's own class, written as package.module:Class.
    if ":" not in name and name not in catalogue.SHIPPED:
        raise InputError(
            f"Unknown model.name {name}. {suggest(name, catalogue.SHIPPED)} "
            "Name a class of your own as package.module:Class."
        )
    try:
        model = catalogue.import_class(name)
    except Exception as error:  # It runs the user's module, which may raise anything.
        hint = ""
        if name in catalogue.SHIPPED:  # Then an optional package that it imports is missing.
            hint = ". Install tbsearch with its `pretrained` extra"
        raise InputError(f"model.name={name} cannot be imported: {error}{hint}") from None
    if not (hasattr(model, "forward") or hasattr(model, "predict_proba")):
        raise InputError(f"model.name={name} has neither forward() nor predict_proba()")
    return name


def task_of_branch(branch: Branch) -> Task:
    return TASKS[branch.fixed("train.task", DEFAULT_TASK)]


def model_keys(branch: Branch) -> list[str]:
    """Return the `model.*` keys that the branch's model accepts.

    Arguments that tbsearch supplies itself, such as the number of inputs, are not keys.
    """
    arguments = catalogue.arguments(model_of(branch))
    return [
        "model.name",
        *(f"model.{name}" for name in arguments if name not in catalogue.SUPPLIED),
    ]


def validate_branch(branch: Branch) -> Branch:
    """Return the branch with its values validated and converted, less keys its model ignores."""
    model = model_of(branch)
    known = [*COMMON_KEYS, *model_keys(branch)]
    domains = {}
    for key, domain in branch.domains.items():
        if key not in known:
            raise InputError(f"Unknown key {key} for the model {model}. {suggest(key, known)}")
        domains[key] = _checked_domain(model, key, domain)
    # A model that fine-tunes an encoder starts from that encoder's weights, unless given others.
    if hasattr(catalogue.import_class(model), "tunes_encoder") and "features.encoder" in domains:
        domains.setdefault("model.weights", domains["features.encoder"])
    if branch.fixed("features.kind") == PRECOMPUTED:
        # Features from a file have no sample rate, so any rate that the branch was given is void.
        # A winner still reads the audio, to warn of clips unlike the study's, at the audio's rate.
        domains["features.sample_rate"] = Choice((AUTO,))
    ignored = _ignored_keys(model, branch)
    domains = {key: domain for key, domain in domains.items() if key not in ignored}
    _require_arguments(model, domains)
    ordered_keys = sorted(domains, key=_rank)
    checked = replace(branch, domains={key: domains[key] for key in ordered_keys})
    if checked.in_portfolio and checked.size > LARGEST_GRID:
        raise InputError("All of a portfolio is tried, so its keys need a few choices and no range")
    _check_fit(model, checked)
    return checked


def _ignored_keys(model: str, branch: Branch) -> set[str]:
    """Return the keys that have no effect with this model and the branch's kind of features."""
    ignored = METHODS_OF_ESTIMATORS if catalogue.is_network(model) else _NETWORK_KEYS
    if branch.fixed("features.kind") == PRECOMPUTED:
        return ignored | _AUDIO_KEYS
    return ignored | {"features.source"}


def _require_arguments(model: str, domains: dict[str, Domain]) -> None:
    """Raise `InputError` if a required argument of the model's constructor has no value."""
    for name, argument in catalogue.arguments(model).items():
        required = argument.default is argument.empty and name not in catalogue.SUPPLIED
        if required and f"model.{name}" not in domains:
            raise InputError(f"The model {model} needs a value for model.{name}")


def _rank(key: str) -> int:
    """Return a key's place in `_KEY_ORDER`, or else its section's place."""
    if key in _KEY_ORDER:
        return _KEY_ORDER.index(key)
    section = key.split(".")[0]
    return _KEY_ORDER.index(section)


def takes_fraction(branch: Branch, key: str, value: Any) -> bool:
    """Return whether a branch has this key, and the key could take the fractional `value`."""
    argument = catalogue.arguments(model_of(branch)).get(key.removeprefix("model."))
    if key not in branch.domains:
        return False
    # An argument without a type is taken to be whole if its default is.
    if argument and argument.annotation is argument.empty and type(argument.default) is int:
        return False
    try:
        _checked_value(model_of(branch), key, value)
    except InputError:
        return False
    return True


def _checked_domain(model: str, key: str, domain: Domain) -> Domain:
    """Return a domain with its values converted to the key's type, or raise `InputError`."""
    values = [_checked_value(model, key, value) for value in domain.boundary_values]
    if isinstance(domain, Choice):
        # Conversion can make two values the same. `repr` keeps 1, 1.0 and true apart.
        distinct = {repr(value): value for value in values}
        return Choice(tuple(distinct.values()))
    if not all(type(value) in (int, float) for value in values):
        raise InputError(f"{key} is not a number, so it takes a choice and not a range")
    low, high = values
    argument = catalogue.arguments(model).get(key.removeprefix("model."))
    # If the default is a real number, `{low: 1, high: 10}` must not give only whole numbers.
    if argument and isinstance(argument.default, float):
        low = float(low)
        high = float(high)
    return Range(low, high, domain.log)


def _checked_value(model: str, key: str, value: Any) -> Any:
    """Return a value converted to its key's type. Raise `InputError` if the key cannot take it."""
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key}={value}: it must be a finite number")
    try:
        converted = _adapter(model, key).validate_python(value)
    except ValidationError as error:
        hint = f". To search several, write {{choice: {value}}}" if isinstance(value, list) else ""
        raise InputError(explain(error, key) + hint) from None
    estimator = catalogue.import_class(model)
    name = key.removeprefix("model.")
    # scikit-learn's estimators list there what each of their parameters may be.
    constraints = getattr(estimator, "_parameter_constraints", {}).get(name)
    # To Python, and so to scikit-learn, true is also the number 1. It would pass for a number if
    # it were not refused here.
    takes_bool = isinstance(converted, bool) and _allows_bool(constraints)
    if isinstance(value, bool) and not takes_bool:
        raise InputError(f"{key}={value}: it must be a number")
    if constraints:
        _check_constraints(estimator.__name__, key, converted, constraints)
    # A resumed run reads its trials' values from JSON, so a new run uses them in that form too.
    try:
        stored = json.loads(to_json(converted, fallback=_from_numpy))
    except PydanticSerializationError:
        raise InputError(f"{key}={converted}: it must be a number, text, list or mapping") from None
    # JSON would silently change a mapping such as {0: 1}, whose keys become text.
    if isinstance(converted, dict) and stored != converted:
        raise InputError(f"{key}={converted}: a mapping needs text keys and plain values")
    return stored


def _from_numpy(value: Any) -> Any:
    """Return NumPy's numbers and arrays as Python's, for JSON. Refuse any other object."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(value)


def _allows_bool(constraints: Any) -> bool:
    """Return whether scikit-learn's constraints on a parameter, if any, allow true and false."""
    if not constraints:
        return True
    # These words stand for the constraints `bool`, "boolean", "verbose" and "no_validation".
    return any(word in str(constraints) for word in ("bool", "verbose", "no_valid"))


def _check_constraints(estimator_name: str, key: str, value: Any, constraints: Any) -> None:
    """Raise `InputError` if a value breaks scikit-learn's constraints on its parameter."""
    from sklearn.utils._param_validation import validate_parameter_constraints

    name = key.removeprefix("model.")
    try:
        validate_parameter_constraints({name: constraints}, {name: value}, estimator_name)
    except ValueError as error:
        # Of "The 'C' parameter of SVC must be X. Got -1 instead.", this keeps " must be X".
        rule = re.sub(r"^The .* parameter of \w+|\. Got .* instead\.$", "", str(error))
        rule = rule.replace("None", "null")
        raise InputError(f"{key}={value}: it{rule}{spelling_hint(value)}") from None


@cache
def _adapter(model: str, key: str) -> TypeAdapter[Any]:
    """Return the validator of a key's values. Without a usable type, it accepts anything."""
    if key in COMMON_KEYS:
        return TypeAdapter(COMMON_KEYS[key])
    argument = catalogue.arguments(model).get(key.removeprefix("model."))
    if (
        argument is None
        or argument.annotation is argument.empty
        or isinstance(argument.annotation, str)  # A type that is written as text is not looked up.
    ):
        return TypeAdapter(Any)
    try:
        return TypeAdapter(argument.annotation)
    except PydanticUserError:  # Pydantic cannot check values of this type.
        return TypeAdapter(Any)


def boundary_feature_configs(branch: Branch, audio_rate: int = _USUAL_RATE) -> list[FeatureConfig]:
    """Return every combination of the branch's feature choices and range ends, to check them.

    `audio_rate` is what `features.sample_rate=auto` stands for. Raise `InputError` if a
    combination is invalid.
    """
    domains = section_params("features", branch.domains)
    domains.pop("sound", None)  # It selects clips, and is no field of `FeatureConfig`.
    try:
        return [
            feature_config(dict(zip(domains, values, strict=True)), audio_rate)
            for values in product(*(domain.boundary_values for domain in domains.values()))
        ]
    except ValidationError as error:
        raise InputError(explain(error, "features")) from None


def unsuited(branch: Branch) -> str | None:
    """Say what the branch's model needs of its other keys and does not get, if anything."""
    name = model_of(branch)
    model = catalogue.import_class(name)
    # A model's `expects` has the keys that must be fixed at one value for it to work.
    for key, value in getattr(model, "expects", {}).items():
        if branch.domains.get(key) != Choice((value,)):
            return f"The model {name} needs {key}={value}"
    # Its `tunes_encoder` is the type of encoder that it fine-tunes, such as "whisper".
    if encoder_type := getattr(model, "tunes_encoder", None):
        encoders = branch.domains.get("features.encoder", Choice(())).boundary_values
        # An encoder that cannot be read is passed over here. Loading it will say what is wrong.
        with suppress(OSError, ValueError):
            if len(encoders) != 1 or model_type(str(encoders[0])) != encoder_type:
                return f"The model {name} needs one features.encoder, of the type {encoder_type}"
    return None


def _check_fit(model: str, branch: Branch) -> None:
    """Raise `InputError` if the branch's keys do not suit its model or its task."""
    if reason := unsuited(branch):
        raise InputError(reason)
    losses = branch.domains.get("train.identity_loss", Choice(("none",)))
    if losses.boundary_values != ("none",) and not hasattr(catalogue.import_class(model), "embed"):
        raise InputError(f"train.identity_loss needs embeddings, which {model} does not give")
    values = {key: domain.boundary_values for key, domain in branch.domains.items()}
    task_of_branch(branch).check_branch(model, values)
    configs = boundary_feature_configs(branch)  # This also refuses invalid `features.*` keys.
    for config in configs:
        # A constructor that takes `frames` builds its network for that many frames of a clip.
        if "frames" in catalogue.arguments(model) and not config.seconds:
            raise InputError(f"The model {model} needs clips of one length: set features.seconds")
