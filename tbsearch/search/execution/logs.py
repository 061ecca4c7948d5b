"""Keeps the messages of Ray and Optuna off the terminal."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tbsearch.search.execution.patching import patch_attribute

_LOGGERS = ("ray", "ray.tune", "ray.train", "ray.air", "ray.data", "optuna", "py.warnings")
"""The loggers to redirect. The last gets Python's warnings under `logging.captureWarnings`."""


@contextmanager
def redirect_logs(path: Path) -> Iterator[None]:
    """Send the logs of Ray and Optuna, and Python's warnings, to a file within the block."""
    path.parent.mkdir(parents=True, exist_ok=True)
    handler = logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    with ExitStack() as stack:
        stack.callback(handler.close)
        for logger in map(logging.getLogger, _LOGGERS):
            stack.enter_context(patch_attribute(logger, "handlers", [handler]))
            stack.enter_context(patch_attribute(logger, "propagate", False))
        # This puts Python's handling of warnings back as it was when the block ends.
        stack.enter_context(warnings.catch_warnings())
        stack.callback(logging.captureWarnings, False)
        logging.captureWarnings(True)
        yield
