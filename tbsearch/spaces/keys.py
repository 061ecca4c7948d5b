"""Which keys a branch may have, and which values they may take."""

import json
import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Annotated, Any

from pydantic import BaseModel, Field, TypeAdapter, ValidationError
from pydantic.errors import PydanticUserError
from pydantic_core import to_json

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
COMMON_KEYS |= {key: COMMON_KEYS[key] | other for key, other in RELATIVE_KEYS.items()}
COMMON_KEYS[SOUND_KEY] = Annotated[str, Field(coerce_numbers_to_str=True)]
_NETWORK_KEYS = {f"train.{name}" for name in Recipe.model_fields if name not in ESTIMATOR_KEYS}
_NETWORK_KEYS.add("augment.specaugment")
METHODS_OF_ESTIMATORS = {"train.per_patient", "train.wccn"}
_AUDIO_KEYS = {key for key in COMMON_KEYS if key.startswith(("features.", "augment."))}
_AUDIO_KEYS -= {"features.kind", "features.source", "features.sample_rate", SOUND_KEY}
_AUDIO_KEYS = (_AUDIO_KEYS - {"augment.upsample"}) | {"train.pretrained"}
"""The keys that work on the audio, and so not on features from a file."""


def model_of(branch: Branch) -> str:
    """Return a branch's `model.name`. Raise `InputError` unless it names a usable model."""
    name = branch.fixed("model.name")
    if not isinstance(name, str):
        raise InputError(f"model.name is missing. {suggest('', catalogue.SHIPPED)}")
    if ":" not in name and name not in catalogue.SHIPPED:
        raise InputError(
            f"Unknown model.name {name}. {suggest(name, catalogue.SHIPPED)} "
            "Name a class of your own as package.module:Class."
        )
    try:
        model = catalogue.import_class(name)
    except Exception as error:  # It runs the user's module, which may raise anything.
        extra = (
            ". Install tbsearch with its `pretrained` extra" if name in catalogue.SHIPPED else ""
        )
        raise InputError(f"model.name={name} cannot be imported: {error}{extra}") from None
    if not (hasattr(model, "forward") or hasattr(model, "predict_proba")):
        raise InputError(f"model.name={name} has neither forward() nor predict_proba()")
    return name


def task_of_branch(branch: Branch) -> Task:
    return TASKS[branch.fixed("train.task", DEFAULT_TASK)]


def model_keys(branch: Branch) -> list[str]:
    """Return the `model.*` keys that the branch's model accepts."""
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
    if hasattr(catalogue.import_class(model), "tunes_encoder") and "features.encoder" in domains:
        domains.setdefault("model.weights", domains["features.encoder"])
    ignored = METHODS_OF_ESTIMATORS if catalogue.is_network(model) else _NETWORK_KEYS
    if branch.fixed("features.kind") == PRECOMPUTED:
        ignored = ignored | _AUDIO_KEYS
        domains["features.sample_rate"] = Choice((AUTO,))  # For the checks of the audio.
    else:
        ignored = ignored | {"features.source"}
    domains = {key: domain for key, domain in domains.items() if key not in ignored}
    for name, argument in catalogue.arguments(model).items():
        needed = argument.default is argument.empty and name not in catalogue.SUPPLIED
        if needed and f"model.{name}" not in domains:
            raise InputError(f"The model {model} needs a value for model.{name}")
    order = ("model.name", "model", "features", "augment", "train")
    ranked = sorted(
        domains, key=lambda key: order.index(key if key in order else key.split(".")[0])
    )
    result = replace(branch, domains={key: domains[key] for key in ranked})
    if branch.in_portfolio and math.prod(d.size for d in domains.values()) > LARGEST_GRID:
        raise InputError("All of a portfolio is tried, so its keys need a few choices and no range")
    _check_fit(model, result)
    return result


def takes_fraction(branch: Branch, key: str, value: Any) -> bool:
    """Return whether a branch has this key, and it could take a value that is not whole."""
    argument = catalogue.arguments(model_of(branch)).get(key.removeprefix("model."))
    is_untyped = argument and argument.annotation is argument.empty
    if key not in branch.domains or (argument and is_untyped and type(argument.default) is int):
        return False
    try:
        _checked_value(model_of(branch), key, value)
    except InputError:
        return False
    return True


def _checked_domain(model: str, key: str, domain: Domain) -> Domain:
    values = [_checked_value(model, key, value) for value in domain.boundary_values]
    if isinstance(domain, Choice):
        return Choice(tuple({repr(value): value for value in values}.values()))
    if not all(type(value) in (int, float) for value in values):
        raise InputError(f"{key} is not a number, so it takes a choice and not a range")
    low, high = values
    argument = catalogue.arguments(model).get(key.removeprefix("model."))
    if argument and isinstance(argument.default, float):
        low = float(low)
        high = float(high)
    return Range(low, high, domain.log)


def _checked_value(model: str, key: str, value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key}={value}: it must be a finite number")
    given = value
    try:
        value = _adapter(model, key).validate_python(given)
    except ValidationError as error:
        hint = f". To search several, write {{choice: {value}}}" if isinstance(value, list) else ""
        raise InputError(explain(error, key) + hint) from None
    estimator = catalogue.import_class(model)
    name = key.removeprefix("model.")
    rules = getattr(estimator, "_parameter_constraints", {}).get(name)
    # To Python, and so to scikit-learn, true is also the number 1.
    takes_switch = not rules or any(word in str(rules) for word in ("bool", "verbose", "no_valid"))
    if isinstance(given, bool) and not (isinstance(value, bool) and takes_switch):
        raise InputError(f"{key}={given}: it must be a number")
    if rules:
        from sklearn.utils._param_validation import validate_parameter_constraints

        try:
            validate_parameter_constraints({name: rules}, {name: value}, estimator.__name__)
        except ValueError as error:
            rule = re.sub(r"^The .* parameter of \w+|\. Got .* instead\.$", "", str(error))
            rule = rule.replace("None", "null")
            raise InputError(f"{key}={value}: it{rule}{spelling_hint(value)}") from None
    # Values travel through the journal, so they must come back from JSON as they went in.
    stored = json.loads(to_json(value, fallback=repr))
    if isinstance(value, dict) and stored != value:
        raise InputError(f"{key}={value}: a mapping needs text keys and plain values")
    return stored


@cache
def _adapter(model: str, key: str) -> TypeAdapter[Any]:
    if key in COMMON_KEYS:
        return TypeAdapter(COMMON_KEYS[key])
    argument = catalogue.arguments(model).get(key.removeprefix("model."))
    if (
        argument is None
        or argument.annotation is argument.empty
        or isinstance(argument.annotation, str)
    ):
        return TypeAdapter(Any)
    try:
        return TypeAdapter(argument.annotation)
    except PydanticUserError:
        return TypeAdapter(Any)


def boundary_feature_configs(branch: Branch, audio_rate: int = _USUAL_RATE) -> list[FeatureConfig]:
    """Return every combination of the branch's feature choices and range ends."""
    domains = section_params("features", branch.domains)
    domains.pop("sound", None)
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
    for key, value in getattr(model, "expects", {}).items():
        if branch.domains.get(key) != Choice((value,)):
            return f"The model {name} needs {key}={value}"
    if tuned := getattr(model, "tunes_encoder", None):
        encoders = branch.domains.get("features.encoder", Choice(())).boundary_values
        # An encoder that cannot be read is passed over here. Loading it will say what is wrong.
        with suppress(OSError, ValueError):
            if len(encoders) != 1 or model_type(str(encoders[0])) != tuned:
                return f"The model {name} needs one features.encoder, of the type {tuned}"
    return None


def _check_fit(model: str, branch: Branch) -> None:
    """Raise `InputError` if the branch's keys do not suit its model or its task."""
    if reason := unsuited(branch):
        raise InputError(reason)
    losses = branch.domains.get("train.identity_loss", Choice(("none",)))
    if losses.boundary_values != ("none",) and not hasattr(catalogue.import_class(model), "embed"):
        raise InputError(f"train.identity_loss needs embeddings, which {model} does not give")
    task_of_branch(branch).check_branch(
        model, {k: d.boundary_values for k, d in branch.domains.items()}
    )
    for config in boundary_feature_configs(branch):
        if "frames" in catalogue.arguments(model) and not config.seconds:
            raise InputError(f"The model {model} needs clips of one length: set features.seconds")
