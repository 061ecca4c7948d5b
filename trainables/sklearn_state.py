"""Fitted scikit-learn objects as bytes, without pickle."""

from typing import Any

import numpy as np

from trainables.examples import Array

_TRUSTED_PREFIXES = ("sklearn.", "numpy.dtype")


def dump_object(fitted: Any) -> Array:
    import skops.io

    return np.frombuffer(skops.io.dumps(fitted), np.uint8)


def load_object(stored: Array, also_trust: type | None = None) -> Any:
    """Rebuild an object made only of scikit-learn's types and the class `also_trust`."""
    import skops.io

    data = stored.tobytes()
    own = f"{also_trust.__module__}.{also_trust.__qualname__}" if also_trust else None
    needed = skops.io.get_untrusted_types(data=data)
    foreign = [name for name in needed if name != own and not name.startswith(_TRUSTED_PREFIXES)]
    if foreign:
        raise ValueError(
            f"the estimator holds types that are not loaded without pickle: {', '.join(foreign)}. "
            "Give it to_arrays() and from_arrays() methods."
        )
    return skops.io.loads(data, trusted=needed)
