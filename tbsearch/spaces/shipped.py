"""The spaces that come with tbsearch."""

from pathlib import Path

import search_spaces
from tbsearch.errors import InputError, suggest

DEFAULT_SPACE = "auto"


def shipped_spaces() -> dict[str, Path]:
    """List the spaces that come with tbsearch.

    Returns:
        The path of each space's file, by the space's name.

    Examples:
        >>> tbsearch.spaces()["logistic"].name
        'logistic.yaml'
    """
    folder = Path(search_spaces.__file__).parent
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_space(name: str | Path) -> Path:
    """Return the path of a shipped space of this name, or else of the file that it names."""
    shipped = shipped_spaces()
    path = Path(name).expanduser()
    if str(name) in shipped:
        return shipped[str(name)]
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:  # It was meant as a file, and not as a space's name.
        raise InputError(f"space={name}: there is no such file")
    raise InputError(f"Unknown space {name}. {suggest(name, shipped)}")
