"""YAML as people mean it: `1e-4` is a number, `no` is a word, and a repeated key is a mistake."""

import re
from itertools import chain
from typing import Any

import yaml

from tbsearch.errors import InputError

LONGEST = 1_000_000
_MOST_VALUES = 1_000_000
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+",
    "float": r"[-+]?(\.[0-9]+|[0-9]+\.?[0-9]*)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """A safe loader with the scalar rules of YAML 1.2."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [
            (f"tag:yaml.org,2002:{tag}", re.compile(f"({rule})$")) for tag, rule in _SCALARS.items()
        ]
    }

    def construct_document(self, node: yaml.Node) -> Any:
        # A few lines of aliases can stand for billions of values.
        waiting = [node]
        for _ in range(_MOST_VALUES):
            if not waiting:
                return super().construct_document(node)
            if isinstance(inner := waiting.pop(), yaml.CollectionNode):
                pairs = isinstance(inner, yaml.MappingNode)
                waiting += chain.from_iterable(inner.value) if pairs else inner.value
            if len(waiting) > _MOST_VALUES:
                break
        problem = f"it refers to itself, or expands to more than {_MOST_VALUES:,} values"
        raise yaml.MarkedYAMLError(None, None, problem)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} appears twice", key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def parse_yaml(text: str, source: object) -> Any:
    """Parse YAML text. Raise `InputError`, naming `source`, if it is invalid or too large."""
    if len(text) > LONGEST:
        raise InputError(f"{source} is longer than {LONGEST:,} characters")
    try:
        return yaml.load(text.expandtabs(4).replace("\xa0", " "), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = ". A tab counts as 4 spaces; indent with spaces alone" if "\t" in text else ""
        raise InputError(f"{source}{line}: {error.problem}{hint}") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{source} is not valid YAML: {error}") from None
