"""Finishes a job that was stopped, or extends a search."""

from pathlib import Path
from typing import Any

from tbsearch.base.progress import Listener
from tbsearch.config.options import parse
from tbsearch.config.settings import Section
from tbsearch.errors import InputError
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal
from tbsearch.results.result import Result
from tbsearch.workflow.extension import (
    FAILED_TRIALS,
    apply_resume_keys,
    names_input,
    retriable,
)
from tbsearch.workflow.pretrain import resume_pretraining
from tbsearch.workflow.run_config import read_configuration
from tbsearch.workflow.search import resume_search


class _RetryOption(Section):
    """The key `retry`, which asks to try the failed trials again. It is no setting of the run."""

    retry: bool


def resume_job(path: Path, keys: dict[str, Any], listener: Listener) -> Result | Path:
    """Finish or extend a job. Return a search's result, or a pre-training's folder."""
    folder = RunFolder(path.absolute())
    job = folder.read_config().job
    if job == "repeat":  # One of the searches with which an audit repeats a run.
        raise InputError(f"{path} is part of an audit. Give its tbsearch audit command again.")
    if folder.is_earlier:  # The copy of a result that an extension kept, in `RUN/earlier/N`.
        raise InputError(f"{path} is an earlier result, which cannot go on. Resume its run.")
    with folder.locked():
        keys = dict(keys)
        retry_key = {"retry": keys.pop("retry", False)}
        retry = parse(_RetryOption, retry_key).retry
        # `extension` has the old and the new value of each key that makes the search longer.
        configuration, extension = apply_resume_keys(read_configuration(folder), keys)
        if retry:
            failed = retriable(Journal(folder.journal))
            if failed:
                extension[FAILED_TRIALS] = [len(failed), 0]  # The old and the new count.
            else:
                listener.note(f"{path} has no failed trial to try again.")
        moved = names_input(keys)  # Whether an input may now be at another path.
        if job == "run":
            return resume_search(configuration, extension, moved, folder, listener)
        if extension:
            raise InputError(f"{path} is a pre-training, and only a search can be extended")
        return resume_pretraining(configuration, moved, folder, listener)
