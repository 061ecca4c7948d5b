"""Ray's variables that a shell, a job or a launcher has set, and that were meant for another Ray.

A private Ray is one that tbsearch starts on this machine for its own use. Any of hundreds of
environment variables could make it fail, or send its data elsewhere, so they are hidden from it.
"""

import os
import sys
from importlib import import_module

from tbsearch.errors import InputError
from tbsearch.search.execution.address import cluster_address
from tbsearch.search.execution.patching import patch_environment

_HONOURED = ("RAY_TMPDIR", "RAY_ENABLE_AUTO_CONNECT")
"""The variables that are not hidden: where Ray's files go, and whether Ray may start unasked."""


def inherited_settings(prefixes: tuple[str, ...] = ("RAY_", "TUNE_")) -> list[str]:
    """Return the names of the variables to hide."""
    return [name for name in os.environ if name.startswith(prefixes) and name not in _HONOURED]


def import_ray() -> None:
    """Import Ray with the inherited variables hidden, since it reads many of them on import.

    If there is a cluster to join, the variables are meant for it, and nothing is done.
    """
    if "ray" in sys.modules:  # Ray has already read them.
        return
    hidden = inherited_settings()
    if not hidden:
        return
    try:
        is_local = cluster_address() is None
    except InputError:  # The same error is raised again if a search begins.
        return
    if is_local:
        with patch_environment({}, hidden):
            import_module("ray")
