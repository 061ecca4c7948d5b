"""The commands as Python functions.

Keys are those of the command line, nested (`search={"trials": 8}`) or dotted
(`**{"search.trials": 8}`). A list given to a searchable key is a choice.
"""

import warnings
from pathlib import Path
from typing import Any

from tbsearch.progress import Watcher
from tbsearch.results.result import Result, load
from tbsearch.search.shipped import shipped_spaces

__all__ = ["Result", "load", "pretrain", "resume", "run", "spaces"]


class _Quiet(Watcher):
    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)


def run(space: str | Path, data: str | Path | None = None, **keys: Any) -> Result:
    """Search `space` on the manifest `data`, or on a synthetic cohort if there is none."""
    from tbsearch.workflow.search import run_search

    return run_search(space, keys if data is None else {"data": data, **keys}, _Quiet())


def pretrain(space: str | Path, data: str | Path, **keys: Any) -> Path:
    """Pre-train every architecture of `space`. Returns the folder for `pretrain.weights`."""
    from tbsearch.workflow.pretrain import run_pretraining

    return run_pretraining(space, {"data": data, **keys}, _Quiet())


def resume(path: str | Path) -> Result | Path:
    """Finish a stopped job, and return what `run` or `pretrain` would have."""
    from tbsearch.workflow.resume import resume_job

    return resume_job(Path(path), _Quiet())


def spaces() -> dict[str, Path]:
    """The shipped space files by name."""
    return shipped_spaces()
