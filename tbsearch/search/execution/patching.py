"""Changes an attribute or the environment for the length of a block."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager


@contextmanager
def patch_attribute(owner: object, name: str, value: object) -> Iterator[None]:
    """Set an attribute within the block.

    Raise `AttributeError` if there is no such attribute, so that a stale name cannot go unseen.
    """
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextmanager
def patch_environment(variables: Mapping[str, str], hidden: Iterable[str] = ()) -> Iterator[None]:
    """Within the block, set these environment `variables`, and unset those named in `hidden`.

    Each hidden name must be set. Afterwards the whole environment is as it was before, even where
    code in the block, such as Ray's, has changed it.
    """
    original = dict(os.environ)
    for name in hidden:
        del os.environ[name]
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - original.keys():
            del os.environ[name]
        os.environ.update(original)
