"""The errors that users see, and helpers that word them."""

import difflib
from collections.abc import Iterable, Sequence

_FAULTS_SHOWN = 200
_NAMES_SHOWN = 20
_BEFORE_NAMES = " This concerns "
"""The words that `naming` puts before people's names, and at which `without_names` cuts."""


class InputError(ValueError):
    """An argument, space or dataset is wrong. Nothing was trained."""


class SearchError(RuntimeError):
    """A search could not be finished."""


def suggest(unknown: object, valid: Iterable[object]) -> str:
    """Return a sentence with the nearest valid name or, if none is near, all of them."""
    names = sorted({str(name) for name in valid})
    # The cutoff is difflib's default: the least similarity, from 0 to 1, that counts as near.
    near = difflib.get_close_matches(str(unknown), names, n=1, cutoff=0.6)
    return f"Did you mean {near[0]}?" if near else f"Choose from: {', '.join(names)}."


def pluralize(count: int, noun: str) -> str:
    """Return a count with its noun, such as `1 row` or `1,200 rows`."""
    suffix = "" if count == 1 else "s"
    return f"{count:,} {noun}{suffix}"


def refuse_faults(source: object, faults: Sequence[str], remedies: Sequence[str] = ()) -> None:
    """Raise one `InputError` that lists the faults, if any, so that users can mend them in one go.

    `source` names what has them, such as a file. `remedies` are advice to print after the list.
    """
    if not faults:
        return
    lines = [f"  {fault}" for fault in faults[:_FAULTS_SHOWN]]
    if len(faults) > _FAULTS_SHOWN:
        lines.append(f"  and {len(faults) - _FAULTS_SHOWN} more")
    heading = f"{source} has {pluralize(len(faults), 'fault')}:"
    error = InputError("\n".join([heading, *lines]))
    for remedy in remedies:
        error.add_note(remedy)
    raise error


def naming(warning: str, people: Sequence[str]) -> str:
    """Add to a warning the people whom it concerns. `without_names` takes them off again."""
    more = f" and {len(people) - _NAMES_SHOWN:,} more" if len(people) > _NAMES_SHOWN else ""
    return f"{warning}{_BEFORE_NAMES}{', '.join(people[:_NAMES_SHOWN])}{more}."


def without_names(warnings: Iterable[str]) -> list[str]:
    """Return the warnings without the people's names, for a report, a model card or MLflow."""
    return [warning.partition(_BEFORE_NAMES)[0] for warning in warnings]
