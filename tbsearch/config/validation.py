"""Pydantic's errors in the terms of the command line."""

import re

from pydantic import ValidationError

from tbsearch.errors import suggest


def explain(error: ValidationError, key: str | None = None) -> str:
    """Return a message that gives each bad value with its key and the rule that it breaks.

    `key`, if given, stands in for the location, which pydantic does not always have.
    """
    rules: dict[str, list[str]] = {}
    for problem in error.errors():
        if problem["type"] == "value_error":
            return problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "missing":
            return f"{problem['loc'][-1]}= is missing"
        given = f"{key or '.'.join(map(str, problem['loc'][:2]))}={problem['input']}"
        rule = problem["msg"].replace("Input should", "it must").split(", unable to")[0]
        if problem["type"] == "literal_error":
            hint = suggest(problem["input"], re.findall("'(.*?)'", rule))
            rule += f" ({hint})" if hint.endswith("?") else ""
        rules.setdefault(given, []).append(rule)
    return "\n".join(f"{given}: {', or '.join(broken)}" for given, broken in rules.items())
