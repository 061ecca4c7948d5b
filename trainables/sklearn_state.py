"""Fitted scikit-learn objects as bytes, in the format of the skops library.

Loading a pickle can run any code, whereas skops builds only the types that it is told to trust.
"""

from typing import Any

import numpy as np

from trainables.examples import Array

_TRUSTED_PREFIXES = ("sklearn.", "numpy.dtype")
"""A type whose full name begins with one of these may be loaded."""


def dump_object(fitted: Any) -> Array:
    """Return a fitted object as skops bytes. Raise `ValueError` if it could not be loaded back."""
    import skops.io

    data = skops.io.dumps(fitted)
    _types_to_trust(data, type(fitted))  # Fail now, and not when the search is over.
    return np.frombuffer(data, np.uint8)


def load_object(stored: Array, also_trust: type | None = None) -> Any:
    """Rebuild an object made only of scikit-learn's types and the class `also_trust`."""
    import skops.io

    data = stored.tobytes()
    return skops.io.loads(data, trusted=_types_to_trust(data, also_trust))


def _types_to_trust(data: bytes, also_trust: type | None) -> list[str]:
    """Return the types in `data` that skops loads only if it is told to trust them.

    Raise `ValueError` if one of them is not `also_trust` and has none of the `_TRUSTED_PREFIXES`.
    """
    import skops.io

    trusted_name = f"{also_trust.__module__}.{also_trust.__name__}" if also_trust else None
    needed: list[str] = skops.io.get_untrusted_types(data=data)
    foreign = [
        name for name in needed if name != trusted_name and not name.startswith(_TRUSTED_PREFIXES)
    ]
    if foreign:
        raise ValueError(
            f"the estimator holds types that are not loaded without pickle: {', '.join(foreign)}. "
            "Give it to_arrays() and from_arrays() methods."
        )
    return needed
