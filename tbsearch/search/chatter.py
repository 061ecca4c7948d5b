"""Keeps the messages of Ray and Optuna off the terminal."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

_CHATTY_LOGGERS = ("ray", "ray.tune", "ray.train", "ray.air", "ray.data", "optuna", "py.warnings")

_ANALYSIS_LOGGER = "ray.tune.analysis.experiment_analysis"


@contextmanager
def chatter_to(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    handler = logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    with ExitStack() as stack:
        stack.callback(handler.close)
        for logger in map(logging.getLogger, _CHATTY_LOGGERS):
            stack.enter_context(mock.patch.object(logger, "handlers", [handler]))
            stack.enter_context(mock.patch.object(logger, "propagate", False))
        # It would complain of each trial's log file, which we tell Tune not to write.
        stack.enter_context(
            mock.patch.object(logging.getLogger(_ANALYSIS_LOGGER), "disabled", True)
        )
        stack.enter_context(warnings.catch_warnings())
        stack.callback(logging.captureWarnings, False)
        logging.captureWarnings(True)
        yield
