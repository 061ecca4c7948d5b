"""YAML as people mean it: `1e-4` is a number, `no` is a word, and a repeated key is a mistake."""

import re
from collections.abc import Callable
from functools import cache
from itertools import chain, pairwise
from typing import Any

import yaml

from tbsearch.config.validation import NUMBERS
from tbsearch.errors import InputError

LONGEST = 1_000_000
"""The most characters that a YAML text may have."""
_MOST_VALUES = 1_000_000
"""The most keys and values that a YAML text may have, once its aliases are written out."""
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+",
    "float": r"[-+]?(\.[0-9]+|[0-9]+\.?[0-9]*)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}
"""The pattern by which unquoted text is recognised as each YAML type. All else is a string."""
_TAG = "tag:yaml.org,2002:"
"""The prefix of the tags by which YAML names its standard types."""
_GROUPING = ("demo", "paper", "portfolio", "start", "one_of", "choice", "<<")
"""The names in a space file that only group entries, and so are left out of a dotted key."""


class _Loader(yaml.SafeLoader):
    """A safe loader with the scalar rules of YAML 1.2, which refuses a repeated key."""

    # PyYAML lists its patterns by a value's first character. Those under None apply to any value.
    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [(f"{_TAG}{tag}", re.compile(f"({rule})$")) for tag, rule in _SCALARS.items()]
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"{key.value} appears twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


# PyYAML would read a number with a leading zero as octal.
_Loader.add_constructor(f"{_TAG}int", lambda _, node: int(node.value))


def parse_yaml(
    text: str, source: object, is_text: Callable[[str], bool] = lambda _: False, key: str = ""
) -> Any:
    """Parse YAML text. Raise `InputError`, naming `source`, if it is invalid or too large.

    `is_text` says whether a dotted key takes text. The values of such a key stay as they are
    written, so `2024.10` keeps its zero. `key` is the key whose value is being parsed, or empty
    for a whole file.
    """
    if len(text) > LONGEST:
        raise InputError(f"{source} is longer than {LONGEST:,} characters")
    try:
        # YAML cannot be indented with tabs or no-break spaces, which pasted text often has.
        loader = _Loader(text.expandtabs(4).replace("\xa0", " "))
        root = loader.get_single_node()
        if root is None:
            return None
        _limit_size(root)
        root = _retagged(root, key, cache(is_text))  # It is asked again for each value of a key.
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        # PyYAML counts lines from 0. The value of a single key needs no line number.
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark and not key else ""
        hint = ". A tab counts as 4 spaces; indent with spaces alone" if "\t" in text else ""
        raise InputError(f"{source}{line}: {error.problem}{hint}") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{source} is not valid YAML: {error}") from None


def _limit_size(root: yaml.Node) -> None:
    """Refuse a document with too many values. A few lines of aliases can stand for billions."""
    waiting = [root]
    # Each turn counts one node. The loop ends without returning only if there are too many.
    for _ in range(_MOST_VALUES):
        if not waiting:
            return
        node = waiting.pop()
        if isinstance(node, yaml.MappingNode):
            waiting.extend(chain.from_iterable(node.value))
        elif isinstance(node, yaml.SequenceNode):
            waiting.extend(node.value)
        if len(waiting) > _MOST_VALUES:
            break
    problem = f"it refers to itself, or expands to more than {_MOST_VALUES:,} values"
    raise yaml.MarkedYAMLError(problem=problem)


def _retagged(node: yaml.Node, key: str, is_text: Callable[[str], bool]) -> yaml.Node:
    """Return a node with its unquoted values' types corrected. `key` is the node's dotted key.

    The values of keys that take text become strings. For other keys, the word `None` becomes null.
    """
    if isinstance(node, yaml.MappingNode):
        for index, (name, value) in enumerate(node.value):
            inner_key = key if name.value in _GROUPING else f"{key}.{name.value}".lstrip(".")
            node.value[index] = (name, _retagged(value, inner_key, is_text))
    elif isinstance(node, yaml.SequenceNode):
        if not is_text(key):
            _refuse_split_numbers(node.value)
        node.value = [_retagged(item, key, is_text) for item in node.value]
    elif isinstance(node, yaml.ScalarNode) and not node.style and node.tag != f"{_TAG}null":
        # A scalar without a `style` is unquoted.
        # The node is not changed in place, since an alias may give it to another key too.
        if is_text(key):
            return yaml.ScalarNode(f"{_TAG}str", node.value, node.start_mark, node.end_mark)
        if node.value == "None":
            return yaml.ScalarNode(f"{_TAG}null", "", node.start_mark, node.end_mark)
    return node


def _refuse_split_numbers(items: list[yaml.Node]) -> None:
    """Raise a YAML error if two items of a list may be one number that has a comma in it."""
    pairs = list(pairwise(items))
    # Two items touch if a comma, with no space, is all that lies between them.
    touching = [
        (before, after)
        for before, after in pairs
        if before.end_mark.index + 1 == after.start_mark.index
    ]
    # If no comma has a space, as in [1,5,9], only a leading zero is suspect: 0,01 or 16,000. If
    # some have one, as in [1,5, 2,5], any digit straight after a comma is.
    after_comma = r"0\d" if len(touching) == len(pairs) else r"\d"
    # More digits, an exponent or a unit may follow, as in 2,5e-3 or 2,5ms.
    split_number = rf"[-+]?\d+,{after_comma}[-+\w]*"
    for before, after in touching:
        written = f"{before.value},{after.value}"
        # A quote after the comma shows that a new item begins there.
        is_unquoted = isinstance(after, yaml.ScalarNode) and not after.style
        if is_unquoted and re.fullmatch(split_number, written):
            problem = f"{written} could be one number or two. {NUMBERS}, and a list as 1, 2, 3"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=after.start_mark)
