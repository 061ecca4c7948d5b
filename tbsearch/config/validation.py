"""Pydantic's errors in the terms of the command line."""

import re

from pydantic import ValidationError

from tbsearch.errors import suggest

NUMBERS = "Write a half as 0.5 and a thousand as 1000"
"""The advice for a user who may have put a comma in a number."""


def explain(error: ValidationError, key: str | None = None) -> str:
    """Return a message that gives each bad value with its key and the rule that it breaks.

    `key` names the value in place of pydantic's location, which is empty for a lone value.
    """
    # The broken rules and any hint, by the text `key=value`. A value whose key has several types
    # breaks one rule for each type.
    rules: dict[str, list[str]] = {}
    hints: dict[str, str] = {}
    for problem in error.errors():
        if problem["type"] == "value_error":  # Our own validators word their messages in full.
            return problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "missing":
            return f"{problem['loc'][-1]}= is missing"
        # A location begins with the section and the name. Later parts are not part of the key.
        location = key or ".".join(map(str, problem["loc"][:2]))
        assignment = f"{location}={problem['input']}"
        # "Input should be a valid number, unable to parse ..." becomes "it must be a valid number".
        rule = problem["msg"].replace("Input should", "it must").split(", unable to")[0]
        if problem["type"] == "literal_error":
            allowed = re.findall("'(.*?)'", rule)  # The rule lists the allowed values in quotes.
            suggestion = suggest(problem["input"], allowed)
            # Only "Did you mean ...?" is added. The other suggestion would repeat that list.
            if suggestion.endswith("?"):
                rule += f" ({suggestion})"
        else:
            hints[assignment] = spelling_hint(problem["input"])
        rules.setdefault(assignment, []).append(rule)
    lines = []
    for assignment, broken_rules in rules.items():
        hint = hints.get(assignment, "")
        lines.append(f"{assignment}: {', or '.join(broken_rules)}{hint}")
    return "\n".join(lines)


def spelling_hint(value: object) -> str:
    """Return a sentence to add to an error, if a refused value may be a good one misspelt."""
    if value is None:  # This is a real null, and not the word "None".
        return ""
    if str(value).casefold() in ("none", "nil", "na"):
        return ". For no value, write null"
    if isinstance(value, str) and re.search(r"\d,\d", value):
        return f". {NUMBERS}"
    return ""
