"""Leak-free hyperparameter and architecture search for cough-audio classifiers."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from tbsearch.errors import InputError, SearchError

# `tbsearch.spaces` is both this function and a package. The first import of a package binds its
# name here, so importing it now keeps a later import from replacing the function.
from tbsearch.spaces.shipped import shipped_spaces as spaces

if TYPE_CHECKING:
    from tbsearch.api import (
        Result,
        adapt,
        audit,
        check,
        compare,
        explain,
        export,
        import_dataset,
        load,
        predict,
        pretrain,
        report,
        resume,
        run,
        segment,
        status,
    )

__all__ = [
    "InputError",
    "Result",
    "SearchError",
    "adapt",
    "audit",
    "check",
    "compare",
    "explain",
    "export",
    "import_dataset",
    "load",
    "predict",
    "pretrain",
    "report",
    "resume",
    "run",
    "segment",
    "spaces",
    "status",
]

# onnxruntime reports to its maker, and stores an id of this machine, unless this is set before it
# is imported. It is set here since a user's own encoder or model may be the first to import it.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


def __getattr__(name: str) -> Any:
    # The API is loaded on first use, so that `tbsearch --help` does not wait for pandas.
    if name in __all__:
        return getattr(import_module("tbsearch.api"), name)
    raise AttributeError(f"module 'tbsearch' has no attribute {name!r}")
